"""A Spark cluster on three hosts that are network namespaces of this machine, joined to nothing but each other."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.servers import SPARK, running

ADDRESSES = {"master": "10.213.0.1", "worker1": "10.213.0.2", "worker2": "10.213.0.3"}
MASTER = f"spark://{ADDRESSES['master']}:7077"
QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
SITE = {
    "spark.master": MASTER,
    "spark.ui.enabled": "false",
    "spark.driver.extraJavaOptions": QUICK_JAVA,
    "spark.executor.extraJavaOptions": QUICK_JAVA,
    "spark.executor.heartbeatInterval": "2s",
    "spark.network.timeout": "15s",
    "spark.network.timeoutInterval": "3s",
    "spark.shuffle.io.maxRetries": "0",
    "spark.scheduler.minRegisteredResourcesRatio": "1",
    "spark.cores.max": "2",
}
"""spark-defaults.conf. A silent host is given up in seconds, not minutes."""


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


@dataclass(frozen=True)
class Hosts:
    folder: Path

    @property
    def home(self):
        """Each host has a folder of its own at this path. The master's is the one that the test sees."""
        return self.folder / "home"

    @property
    def shared(self):
        return self.folder / "shared"

    def name(self, host):
        return f"sparklink-{os.getpid()}-{host}"

    def run(self, host, command, until):
        own = f"mount -t tmpfs own {self.home} && " * (host != "master")
        line = ["ip", "netns", "exec", self.name(host), "sh", "-c", f'{own}cd {self.home} && exec "$@"', "-", *command]
        folders = {"SPARK_CONF_DIR": str(self.folder), "SPARK_LOCAL_DIRS": str(self.home), "TMPDIR": str(self.home)}
        java = {"SPARK_DAEMON_JAVA_OPTS": f"{QUICK_JAVA} -Dspark.master.rest.enabled=false"}
        return running(line, self.folder, until, SPARK_LOCAL_IP=ADDRESSES[host], **folders, **java)

    def cut_off(self, host):
        ip("-n", self.name("master"), "link", "set", host, "down")


@contextmanager
def cluster(folder):
    hosts = Hosts(folder)
    with ExitStack() as stack:
        for host in ADDRESSES:
            if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", hosts.name(host)]).returncode:
                pytest.skip("network namespaces need iproute2, and root")
            stack.callback(ip, "netns", "delete", hosts.name(host))
            _connect(hosts, host)
        for one in (hosts.home, hosts.shared):
            one.mkdir()
        site = SITE | {"spark.pyspark.python": sys.executable}
        (folder / "spark-defaults.conf").write_text("".join(f"{name} {value}\n" for name, value in site.items()))
        for host, address in ADDRESSES.items():
            role = ["master.Master"] if host == "master" else ["worker.Worker", "-c", 1, "-m", "2g", "-d", "work"]
            command = [SPARK / "spark-class", f"org.apache.spark.deploy.{role[0]}", *role[1:], "--host", address]
            command += [MASTER] * (host != "master")
            stack.enter_context(hosts.run(host, command, "ALIVE" if host == "master" else "registered"))
        yield hosts


def _connect(hosts, host):
    """The master holds a bridge, and each worker a cable to it."""
    own, master = hosts.name(host), hosts.name("master")
    if host == "master":
        ip("-n", own, "link", "add", "eth0", "type", "bridge")
    else:
        ip("-n", master, "link", "add", host, "type", "veth", "peer", "name", "eth0", "netns", own)
        ip("-n", master, "link", "set", host, "master", "eth0", "up")
    ip("-n", own, "address", "add", f"{ADDRESSES[host]}/24", "dev", "eth0")
    for device in ("lo", "eth0"):
        ip("-n", own, "link", "set", device, "up")
