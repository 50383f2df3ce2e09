"""The level counts that a blocked run works out from distinct values, against a loop over all pairs."""

import numpy as np
import pytest

from sparklink.api.progress import LoggedProgress
from sparklink.engines.local import LocalEngine
from sparklink.engines.parcels import gather
from sparklink.pipeline.data.shards import ID, NUMBER, shard_of
from sparklink.pipeline.reading import read
from sparklink.pipeline.scoring import term_frequencies
from sparklink.records.formats.opening import open_source
from sparklink.spec.loading import load_job
from sparklink.spec.passes import passes_of
from tests import naive

FIELDS = {
    "last": {"compare": "jaro_winkler", "at_least": [1, 0.9, 0.7]},
    "dob": {"compare": "date", "within": [0, 900]},
    "middle": {"compare": "exact"},
    "sex": {"compare": "exact"},
}


@pytest.mark.parametrize("records_per_task", [1000, 25])
def test_margins_count_the_records_met_at_each_level(people, monkeypatch, records_per_task):
    monkeypatch.setattr(read, "SHARD_RECORDS", 30)
    monkeypatch.setattr(term_frequencies, "RECORDS_PER_TASK", records_per_task)
    a, b = (people[name][:size].astype(object).replace({np.nan: None}) for name, size in (("a", 100), ("b", 70)))
    a.loc[a.index[::7], "last"], b.loc[b.index[::5], "dob"] = None, None
    job, engine = load_job({"id": "rec_id", "clean": "none", "fields": FIELDS}), LocalEngine(LoggedProgress())
    files, _ = read.read_files(engine, [open_source(a, "a"), open_source(b, "b")], job)
    one = passes_of(job)[0]

    port = term_frequencies.count_values(engine, one.fields, *files, slices=1, seed=0)

    records, found = engine.collect(files[1].records.stage, "records")["records"], {}
    assert len(files[1].shards) > 1
    for shard in files[1].shards:
        own = records.filter(shard_of(records[NUMBER].to_numpy()) == shard).combine_chunks()
        sent = gather((one.port, one.table) for one in port.stage.parcels if one.task == shard)[port.name]
        found |= dict(
            zip(own[ID].to_pylist(), term_frequencies.level_counts_of(one.fields, own, sent).tolist(), strict=True)
        )
    expected = {name: [0] * one.layout.width for name in b["rec_id"]}
    for y in b.to_dict("records"):
        for x in a.to_dict("records"):
            for start, level in zip(one.layout.starts, naive.levels(FIELDS, x, y), strict=True):
                if level is not None:
                    expected[y["rec_id"]][start + level] += 1
    assert found == expected
