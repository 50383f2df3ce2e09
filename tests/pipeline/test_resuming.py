import pytest

import sparklink
from tests.truth import table


def link(people, job, work, **more):
    return sparklink.link(people["a"], people["b"], job=job, work=work, **more)


@pytest.mark.parametrize(
    ("settings", "reused"),
    [
        ({}, ["pilot", "compare", "merge", "sample"]),
        ({"decide.losses.false_match": 9}, ["pilot", "compare", "merge", "sample"]),
        ({"model.iterations": 80, "model.chains": 2}, ["pilot", "compare", "merge"]),
        ({"sei": 3}, ["pilot"]),
        ({"fields.first.at_least": [1, 0.9]}, []),
        ({"missing": ["M"]}, []),
    ],
    ids=str,
)
def test_only_what_a_change_touches_is_done_again(people, job, tmp_path, settings, reused):
    link(people, job, tmp_path)
    again = link(people, job, tmp_path, settings=settings)
    assert again.summary["resumed_stages"] == reused
    assert table(again.candidates) == table(link(people, job, None, settings=settings).candidates)


def test_one_changed_value_is_never_served_a_stale_stage(people, job, tmp_path):
    link(people, job, tmp_path)
    changed = people["b"].copy()
    changed.loc[7, "first"] = "Other"
    assert link(people | {"b": changed}, job, tmp_path).summary["resumed_stages"] == []
    assert "compare" in link(people | {"b": people["b"][::-1]}, job, tmp_path).summary["resumed_stages"]


def test_a_users_function_is_never_trusted_to_be_the_same(people, job, tmp_path):
    job["fields"]["zip"] = {"compare": "custom", "function": lambda a, b: a == b, "at_least": 1}
    link(people, job, tmp_path)
    assert link(people, job, tmp_path).summary["resumed_stages"] == []


def test_a_stage_that_was_cut_short_is_done_again(people, job, tmp_path):
    expected = link(people, job, tmp_path)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-100])
    again = link(people, job, tmp_path)
    assert again.summary["resumed_stages"] == []
    assert table(again.links) == table(expected.links)
