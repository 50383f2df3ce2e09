"""A standalone master and two workers, with the environment that `make pack` makes; and installs from outside."""

import subprocess
import sys
from contextlib import ExitStack

import pytest

import sparklink
from sparklink.simulation.files import write_simulation
from sparklink.simulation.scenario import Scenario
from tests.engines.test_hosts import settings
from tests.servers import ROOT, SPARK, environment, free_port, kill, running
from tests.truth import table

pytestmark = pytest.mark.cluster

ARCHIVE = ROOT / "dist/environment.tar.gz"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    if not ARCHIVE.exists():
        pytest.skip("there is no packed environment; run make pack")
    folder, port, start = tmp_path_factory.mktemp("cluster"), free_port(), [SPARK / "spark-class"]
    common, master = ["--host", "127.0.0.1", "--webui-port", 0], f"spark://127.0.0.1:{port}"
    with ExitStack() as stack:
        command = [*start, "org.apache.spark.deploy.master.Master", *common, "--port", port]
        stack.enter_context(running(command, folder, "ALIVE", SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false"))
        command = [*start, "org.apache.spark.deploy.worker.Worker", *common, "-c", 1, "-m", "2g"]
        yield (
            master,
            [
                stack.enter_context(running([*command, "-d", k, master], folder, "registered", PYTHONPATH=""))
                for k in "12"
            ],
        )


def test_spark_submit_with_a_killed_executor_gives_the_links_of_one_process(cluster, tmp_path):
    (master, workers), files = cluster, write_simulation(Scenario(records=3000), tmp_path, "csv", overwrite=False)
    command = [SPARK / "spark-submit", "--master", master, *settings()]
    command += ["--conf=spark.executor.cores=1", "--conf=spark.ui.enabled=false", f"--archives={ARCHIVE}#environment"]
    command += [ROOT / "jobs/run.py", "link", *files, "--config", ROOT / "conf/people.yaml", "--out", "out"]
    pythons = {"PYSPARK_PYTHON": "./environment/bin/python", "PYSPARK_DRIVER_PYTHON": sys.executable}
    with running(command, tmp_path, "INFO compare", **pythons) as driver:
        for executor in workers[0].children():
            kill(executor)
        assert driver.wait() == 0, driver.log.read_text()[-3000:]
    assert "Lost executor" in driver.log.read_text()
    found = sparklink.load(tmp_path / "out")
    assert found.summary["engine"] == "spark"
    assert table(found.links) == table(sparklink.link(*files, job=ROOT / "conf/people.yaml").links)


def test_a_driver_that_is_killed_at_each_stage_resumes(tmp_path):
    files = write_simulation(Scenario(records=3000), tmp_path, "csv", overwrite=False)
    command = [sys.executable, "-m", "sparklink", "link", *files, "--config=job.yaml", "--out=out", "--engine=spark"]
    for stage in ("pilot", "compare", "merge", "sample", "decide", "write"):
        with running(command, tmp_path, f"INFO {stage}\n"):
            assert not (tmp_path / "out").exists()
    subprocess.run(command, cwd=tmp_path, env=environment(), check=True, capture_output=True)
    found = sparklink.load(tmp_path / "out")
    assert found.summary["resumed_stages"] == ["pilot", "compare", "merge", "sample"]
    assert table(found.links) == table(sparklink.link(*files, job=tmp_path / "job.yaml").links)


@pytest.mark.parametrize("with_spark", [False, True], ids=["a wheel", "a git URL, with the extra spark"])
def test_the_demo_runs_when_installed_elsewhere(with_spark, tmp_path):
    def run(*command):
        variables = environment(PYTHONPATH="", PYSPARK_PYTHON=str(tmp_path / "venv/bin/python"))
        del variables["SPARK_HOME"]
        return subprocess.run(command, cwd=tmp_path, env=variables, check=True, capture_output=True, text=True).stdout

    run(sys.executable, "-m", "venv", "venv")
    if with_spark:
        run("venv/bin/pip", "install", f"sparklink[spark] @ git+file://localhost{ROOT}")
    else:
        run("venv/bin/pip", "wheel", "--no-deps", ROOT)
        run("venv/bin/pip", "install", *tmp_path.glob("*.whl"))
    assert "links are right" in run("venv/bin/sparklink", "demo", "--out", "demo", *["--engine", "spark"] * with_spark)
