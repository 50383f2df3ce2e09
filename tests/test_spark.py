"""The Spark engine, on a real local Spark."""

import pandas as pd
import pytest

import sparklink
from sparklink.pipeline import read
from sparklink.simulation.files import simulate
from sparklink.simulation.scenario import Scenario
from tests.truth import table

pytestmark = [pytest.mark.xdist_group("spark"), pytest.mark.filterwarnings("ignore::FutureWarning")]


def frame(spark, records):
    return spark.createDataFrame(records.to_numpy().tolist(), ", ".join(f"`{name}` string" for name in records))


@pytest.mark.parametrize(
    "settings",
    [
        {"blocking": [["dob"], ["zip", {"column": "last", "prefix": 2}]], "model.draws": 2},
        {"blocking": [["sex"]], "model.name": "fabl"},
    ],
    ids=["mixture", "fabl"],
)
def test_spark_gives_the_same_tables_however_the_rows_are_spread(spark, people, job, settings, monkeypatch, tmp_path):
    monkeypatch.setattr(read, "SHARD_RECORDS", 250)
    expected = sparklink.link(people["a"], people["b"], job=job, settings=settings)
    a, b = frame(spark, people["a"].sample(frac=1, random_state=1)).repartition(5), frame(spark, people["b"])
    before = spark.sql("SET").collect()
    result = sparklink.link(a, b, job=job, settings=settings)
    assert result.summary["engine"] == "spark"
    assert table(result.links) == table(expected.links)
    assert spark.sql("SET").collect() == before
    result.save(tmp_path / "out")
    saved = sparklink.load(tmp_path / "out")
    for name in ("candidates", "entities", *["draws"] * ("model.draws" in settings)):
        assert table(getattr(saved, name)) == table(getattr(expected, name))
    assert saved.summary["overlap"] == expected.summary["overlap"]


def test_a_file_on_spark_with_numbered_rows_and_a_second_run_that_resumes(spark, people, job, tmp_path, monkeypatch):
    monkeypatch.setattr("sparklink.records.csv_files.PIECE_BYTES", 4000)
    monkeypatch.setattr("sparklink.records.decoding.BLOCK", 4000)
    del job["id"]
    people["a"].to_csv(tmp_path / "a.csv", index=False)
    expected = sparklink.link(people["a"], people["b"], job=job)
    for resumed in ([], ["pilot", "compare", "merge", "sample"]):
        result = sparklink.link(tmp_path / "a.csv", people["b"], job=job, engine="spark", work=tmp_path / "work")
        assert result.summary["resumed_stages"] == resumed
        assert table(result.links) == table(expected.links)


def test_a_mistake_found_by_an_executor_is_one_line(spark, people, job):
    with pytest.raises(sparklink.InputError, match=r"^file a: the id 'a00000003' is on 2 records; [^\n]*$"):
        sparklink.link(frame(spark, pd.concat([people["a"], people["a"][3:4]])), people["b"], job=job)


@pytest.mark.parametrize("count", [2, 7, 64])
def test_every_task_gets_a_partition_of_its_own(spark, count):
    from pyspark.sql.functions import spark_partition_id

    from sparklink.engines.spark import lane_keys

    lanes = spark.createDataFrame([(int(key),) for key in lane_keys(count)], "lane int").repartition(count, "lane")
    assert dict(lanes.select(spark_partition_id(), "lane").collect()) == dict(enumerate(lane_keys(count)))


def test_odd_column_names_in_a_table_and_a_csv_on_both_engines(spark, people, job, tmp_path):
    odd = dict(
        zip(
            job["fields"], ["first name", "a.b", "`x`", 'it\'s "so"', "by", "count", "probability", "id_a"], strict=True
        )
    )
    expected = sparklink.link(people["a"], people["b"], job=job)
    job |= {"id": "id", "fields": {odd[name]: field for name, field in job["fields"].items()}, "carry": ["a.b", "`x`"]}
    a, b = (people[name].rename(columns=odd | {"rec_id": "id"}) for name in "ab")
    frame(spark, people["a"]).toDF(*a.columns).createOrReplaceTempView("people")
    b.to_csv(tmp_path / "b.csv", index=False, sep=";", encoding="utf-16")
    here = sparklink.link(a, tmp_path / "b.csv", job=job, engine="local")
    assert table(sparklink.link("people", tmp_path / "b.csv", job=job).links) == table(here.links)
    assert [row[:3] for row in table(here.links)] == [row[:3] for row in table(expected.links)]


@pytest.mark.parametrize("model", ["mixture", "sadinle-fienberg"])
def test_three_files_on_spark(spark, job, model):
    files = simulate(Scenario(records=300 if model == "mixture" else 40, files=3, duplicates=0.1))
    job |= {"duplicates": ["c"]} if model == "mixture" else {"fields": dict.fromkeys(["first", "last", "dob"], "exact")}
    job["model"] = model
    here, there = (sparklink.link(*[files[x] for x in "abc"], job=job, engine=one) for one in ("local", "spark"))
    assert table(there.entities) == table(here.entities)
    assert table(there.links) == table(here.links) != []


def test_a_result_as_tables_or_at_a_url(spark, people, job, tmp_path, monkeypatch):
    spark.sql(f"CREATE SCHEMA results LOCATION '{tmp_path / 'schema'}'")
    first = sparklink.link(people["a"], people["b"], job=job)
    second = first.decide(threshold=0.9999)
    first.save("table:results.linkage")
    with pytest.raises(sparklink.InputError, match="already holds a result"):
        second.save("table:results.linkage")
    second.save("table:results.linkage", overwrite=True)
    assert table(spark.read.table("results.linkage_links")) == table(second.links) != table(first.links)

    monkeypatch.setattr("sparklink.api.target.local_path", lambda _: None)  # Only Spark may reach this URL.
    first.save((tmp_path / "out").as_uri())
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("sparklink.store.remote.document_text", lambda _: 1 / 0)
        second.save((tmp_path / "out").as_uri(), overwrite=True)
    stored = sparklink.load((tmp_path / "out").as_uri())
    assert sparklink.evaluate(stored, people["truth"]).figures == sparklink.evaluate(first, people["truth"]).figures
    here, there = (sparklink.expected(one, people["b"], "house") for one in (first, stored))
    assert not isinstance(there, pd.DataFrame)
    assert table(there) == table(here)
