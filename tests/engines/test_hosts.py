"""On three hosts that share only the work location, with the documented spark-submit, and a worker cut off."""

import pandas as pd
import pyspark
import pytest

import sparklink
from benchmarks.review import answered
from sparklink.simulation.files import write_simulation
from sparklink.simulation.scenario import Scenario
from tests.hosts import cluster
from tests.servers import ROOT, SPARK
from tests.truth import table


def settings():
    """Those of conf/, on top of the site's, as the manual gives them for each version of Spark."""
    file = ROOT / "conf/spark-small.conf"
    if pyspark.__version__ >= "4":
        return ["--properties-file", file, "--load-spark-defaults"]
    lines = [line.split() for line in file.read_text().splitlines() if line.startswith("spark")]
    return [f"--conf={name}={value}" for name, value in lines]


@pytest.mark.parametrize(
    "case", ["link", *(pytest.param(one, marks=pytest.mark.cluster) for one in ("dedupe", "learn", "households"))]
)
def test_the_links_are_those_of_one_process(case, tmp_path):
    with cluster(tmp_path) as hosts:
        scenario = Scenario(records=2500, duplicates=0.1 * (case == "dedupe"))
        files, job = write_simulation(scenario, hosts.home, "csv", overwrite=False), hosts.home / "job.yaml"
        verb, files = ("dedupe", files[:1]) if case == "dedupe" else ("link", files)
        options, arguments = [], {}
        if case == "households":
            options, arguments = ["--set=household=household"], {"settings": {"household": "household"}}
        if case == "learn":
            sheet = sparklink.review(sparklink.link(*files, job=job, engine="local"), purpose="teach", limit=60)
            answered(sheet, pd.read_csv(hosts.home / "truth.csv")).to_csv(hosts.home / "sheet.csv", index=False)
            options, arguments = ["--learn=sheet.csv"], {"learn": hosts.home / "sheet.csv"}
        command = [SPARK / "spark-submit", *settings(), "--conf=spark.executor.cores=1", ROOT / "jobs/run.py", verb]
        command += [*files, "--config", job, "--work", hosts.shared, "--out=out", *options]
        with hosts.run("master", command, "INFO merge") as driver:
            hosts.cut_off("worker1")
            assert driver.wait(600) == 0, driver.log.read_text()[-3000:]
    assert "Lost executor" in driver.log.read_text()
    found, expected = (
        sparklink.load(hosts.home / "out"),
        getattr(sparklink, verb)(*files, job=job, engine="local", **arguments),
    )
    assert found.summary["engine"] == "spark"
    assert table(found.links) == table(expected.links)
    assert table(found.entities) == table(expected.entities)
