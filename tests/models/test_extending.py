"""The smallest model and comparator. Each is one class, and one line in its registry."""

import numpy as np
import pyarrow.compute as pc
import pytest

import sparklink
from sparklink.compare.comparators.base import Comparator
from sparklink.compare.comparators.registry import COMPARATORS
from sparklink.models.base import Model, Requirements
from sparklink.models.fellegi_sunter.pairs import independent_pairs
from sparklink.models.registry import MODELS
from tests.truth import score


class SameLength(Comparator):
    slack: int = 0

    @property
    def labels(self):
        return [f"lengths within {self.slack}"]

    def prepare(self, columns, inputs):
        return pc.utf8_length(columns[0]).to_numpy()

    def levels(self, a, b, in_a, in_b):
        return (np.abs(a[in_a] - b[in_b]) > self.slack).astype(np.uint8)


class PilotOnly(Model):
    """Independent pairs, with the pilot's m and u."""

    def requirements(self, links):
        return Requirements(scope="file", pairwise=True, totals="none")

    def infer(self, context, pack, fit, pooled, rng):
        return independent_pairs(pack, fit, rng)


@pytest.fixture
def extended(job, monkeypatch):
    monkeypatch.setitem(MODELS, "pilot-only", PilotOnly)
    monkeypatch.setitem(COMPARATORS, "same_length", SameLength)
    fields = {name: job["fields"][name] for name in ("first", "dob", "house")}
    return job | {"model": "pilot-only", "fields": fields | {"last": {"compare": "same_length", "slack": 1}}}


def test_they_link_and_are_saved_and_applied_again(people, extended, tmp_path):
    result = sparklink.link(people["a"], people["b"], job=extended)
    assert score(result.links, people["truth"]).f1 > 0.9
    assert result.model["passes"][0]["fields"]["last"]["levels"] == ["lengths within 1", "else"]
    result.save(tmp_path / "out")
    again = sparklink.link(people["a"], people["b"], fitted=tmp_path / "out")
    assert score(again.links, people["truth"]).f1 > 0.9


def test_they_form_entities(people, extended):
    result = sparklink.link(people["a"], people["b"], job=extended | {"duplicates": ["a", "b"]})
    assert result.summary["coverage"]["entities"]["a+b"] > 300
