"""Through a Spark Connect server that, like Databricks serverless, neither caches nor checkpoints."""

import subprocess
import sys

import pytest
import yaml

import sparklink
from sparklink.models.registry import MODELS
from sparklink.simulation.files import JOB, simulate
from sparklink.simulation.scenario import Scenario
from tests.servers import ROOT, SPARK, environment, free_port, running
from tests.truth import table

# A process can hold only one kind of session, so each client is a process of its own.
CLIENT = """
import sys, types, runpy, pandas, sparklink
from pyspark.sql import SparkSession
spark = SparkSession.builder.getOrCreate()
for name in ("cache", "persist", "checkpoint", "localCheckpoint"):
    setattr(type(spark.range(1)), name, None)
a, b = (spark.read.parquet(sys.argv[1] + f"/{name}.parquet") for name in "ab")
"""
NOTEBOOK = """
a.createOrReplaceTempView("a"), b.createOrReplaceTempView("b")
widgets = {"first": "a", "second": "b", "job": "", "work": sys.argv[1] + "/work", "out": "table:default.linkage"}
dbutils = types.SimpleNamespace(widgets=types.SimpleNamespace(text=lambda *_: None, get=widgets.get))
runpy.run_path(sys.argv[2], {"spark": spark, "dbutils": dbutils, "displayHTML": print, "display": print})
assert spark.read.table("default.linkage_links").count() == sparklink.load("table:default.linkage").summary["links"]
sparklink.load("table:default.linkage").save("out")
values = sparklink.expected_values("table:default.linkage", b, "house", work=widgets["work"])
assert values.count() == a.count()
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    if sys.modules["pyspark"].__version__ < "4":
        pytest.skip("PySpark ships the Connect server from version 4")
    port = free_port()
    settings = {"connect.grpc.binding.port": port, "connect.grpc.binding.address": "127.0.0.1", "ui.enabled": False}
    command = [SPARK / "spark-submit", "--master", "local[2]", *(f"--conf=spark.{k}={v}" for k, v in settings.items())]
    command += ["--driver-java-options", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"]  # Quicker for short runs.
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    # numba finds no folder that it may keep compiled code in.
    no_cache = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": "/dev/null/numba"}
    with running(command, tmp_path_factory.mktemp("server"), "Spark Connect server started", **no_cache):
        yield f"sc://127.0.0.1:{port}"


@pytest.fixture
def files(tmp_path):
    files = simulate(Scenario(records=200, duplicates=0.05))
    for name in "ab":
        files[name].to_parquet(tmp_path / f"{name}.parquet")
    return files


def client(server, folder, script, *arguments):
    command = [sys.executable, "-c", CLIENT + script, folder, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment(SPARK_REMOTE=server), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_the_notebook(server, files, tmp_path):
    assert "Expected precision" in client(server, tmp_path, NOTEBOOK, ROOT / "jobs/databricks_notebook.py")
    assert table(sparklink.load(tmp_path / "out").links) == table(sparklink.link(files["a"], files["b"]).links)


@pytest.mark.cluster
@pytest.mark.parametrize("model", [*MODELS, "dedupe"])
def test_every_model(server, files, model, tmp_path):
    job = yaml.safe_load(JOB) | {"model": {"name": model.replace("dedupe", "mixture"), "iterations": 50}}
    call, names = ("dedupe", "a") if model == "dedupe" else ("link", "ab")
    work = "table:default.stages" if model == "fabl" else str(tmp_path / "work")
    client(server, tmp_path, f"sparklink.{call}({', '.join(names)}, job={job!r}, work={work!r}).save('out')")
    expected, found = getattr(sparklink, call)(*map(files.get, names), job=job), sparklink.load(tmp_path / "out")
    assert found.summary["engine"] == "spark"
    assert table(found.links) == table(expected.links)
    assert table(found.entities) == table(expected.entities)
