"""Tables, from one command to the next. Each command starts a session of its own."""

import subprocess
import sys

import pytest

from sparklink.simulation.files import write_simulation
from sparklink.simulation.scenario import Scenario
from tests.servers import environment


def command(folder, *arguments, **variables):
    line = [sys.executable, "-m", "sparklink", *arguments]
    return subprocess.run(line, cwd=folder, env=environment(**variables), capture_output=True, text=True)


@pytest.mark.cluster
def test_a_result_as_tables_outlasts_its_session_and_is_continued_on_the_master_given(tmp_path):
    write_simulation(Scenario(records=200, duplicates=0.1), tmp_path, "csv", overwrite=False)
    first = ["dedupe", "a.csv", "--config=job.yaml", "--out=table:default.people"]
    assert command(tmp_path, *first).returncode == 0
    assert "precision" in command(tmp_path, "evaluate", "table:default.people", "--truth=truth.csv").stdout
    assert "already holds a result" in command(tmp_path, *first).stderr
    assert command(tmp_path, *first, "--overwrite").returncode == 0
    batch = ["dedupe", "a.csv", "b.csv", "--after=table:default.people", "--out=grown"]
    assert command(tmp_path, *batch).returncode == 0
    failed = command(tmp_path, *batch, "--overwrite", "--master=nowhere")
    assert failed.returncode == 2 and failed.stderr.startswith("error: the master 'nowhere' is none of")


def test_a_catalogue_in_memory_is_refused_before_any_work(tmp_path):
    (tmp_path / "spark-defaults.conf").write_text("spark.sql.catalogImplementation in-memory\n")
    done = command(tmp_path, "dedupe", "a.csv", "--out=table:default.people", SPARK_CONF_DIR=str(tmp_path))
    assert done.returncode == 2 and "keeps its catalogue in memory" in done.stderr
