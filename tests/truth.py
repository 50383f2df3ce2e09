"""Scoring a result against the truth of a simulation."""

from itertools import combinations
from typing import NamedTuple

import pandas as pd


class Score(NamedTuple):
    precision: float
    recall: float
    errors: int

    @property
    def f1(self):
        return 2 / (1 / self.precision + 1 / self.recall)


def is_right(links, truth):
    entity = truth.set_index("rec_id")["entity"]
    return links["id_a"].map(entity) == links["id_b"].map(entity)


def score(links, truth):
    """A person in both files counts once, so a link to any of their copies is right."""
    right = is_right(links, truth)
    found = links["id_a"][right].map(truth.set_index("rec_id")["entity"]).nunique()
    true = (truth.groupby("entity")["file"].nunique() > 1).sum()
    return Score(right.mean(), found / true, (~right).sum() + true - found)


def table(frame):
    """A result's table from either engine, in one order and with plain types."""
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame([row.asDict() for row in frame.collect()], columns=frame.columns, dtype=object)
    frame = frame.astype(object).where(frame.notna(), None)
    return sorted(map(tuple, frame.to_numpy().tolist()), key=repr)


def pairs(links):
    return {row[:2] for row in table(links)}


def entity_pairs(entities, id_column="id"):
    return {frozenset(pair) for ids in entities.groupby("entity")[id_column].agg(list) for pair in combinations(ids, 2)}


def score_entities(entities, truth):
    found, true = entity_pairs(entities), entity_pairs(truth, "rec_id")
    return Score(len(found & true) / len(found), len(found & true) / len(true), len(found ^ true))
