"""Scoring against the truth, by code that shares nothing with the product's own evaluation."""

from dataclasses import dataclass

import pandas as pd

import sparklink


@dataclass(frozen=True)
class Score:
    found: int
    true: int
    right: int

    @property
    def errors(self) -> int:
        return self.found + self.true - 2 * self.right

    @property
    def precision(self) -> float:
        return self.right / max(self.found, 1)

    @property
    def recall(self) -> float:
        return self.right / max(self.true, 1)

    @property
    def f1(self) -> float:
        return 2 * self.right / max(self.found + self.true, 1)


def score_links(links: pd.DataFrame, truth: pd.DataFrame) -> Score:
    """A person who is in both files counts once, so a link to any of their copies is right."""
    a, b = (truth[truth["file"] == name].set_index("rec_id")["entity"] for name in "ab")
    person = links["id_a"].map(a)
    right = person[person == links["id_b"].map(b)]
    found = right.nunique()
    return Score(len(links) - len(right) + found, int(a.drop_duplicates().isin(b).sum()), found)


def score_entities(entities: pd.DataFrame, truth: pd.DataFrame) -> Score:
    """Every two records of an entity count as a link."""
    both = pd.DataFrame({"found": entities["entity"], "true": entities["id"].map(truth.set_index("rec_id")["entity"])})
    sizes = (both.value_counts(by) for by in ("found", "true", ["found", "true"]))
    return Score(*(int((size * (size - 1)).sum()) // 2 for size in sizes))


def score(result: sparklink.Result, truth: pd.DataFrame) -> Score:
    if len(result.summary["records"]) == 2:
        return score_links(result.links, truth)
    return score_entities(result.entities, truth)
