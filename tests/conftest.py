import contextlib
import os
from pathlib import Path

import pytest
import yaml
from hypothesis import settings

from sparklink.simulation.files import JOB, simulate
from sparklink.simulation.scenario import Scenario

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def people():
    """Two small files of households, and their truth."""
    return simulate(Scenario(records=600, size_ratio=0.8, seed=1))


@pytest.fixture
def job():
    return yaml.safe_load(JOB) | {"model": {"iterations": 100}}


@pytest.fixture(scope="session")
def outside():
    """The folder of public data sets and job files, which is no part of the project."""
    folder = Path(os.environ.get("SPARKLINK_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the public data sets are not here; set SPARKLINK_SHARED to the folder that holds data/ and jobs/")
    return folder


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from sparklink.engines.session import spark_session

    with contextlib.chdir(tmp_path_factory.mktemp("spark")):  # Where Hive keeps its catalogue.
        session = spark_session("local[2]")
    yield session
    session.stop()
