"""Teaching and auditing, with answers taken from the truth."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import sparklink
from benchmarks.data import DataSet, Row, Shelf, main, read
from benchmarks.scoring import Score, score

REAL = ("baseball", "dblp_acm", "abt_buy", "amazon_google", "patents", "cora", "shiw_italy", "shiw_households")
GENERATED = (
    "rldata10000",
    "rldata10000_split",
    "febrl3",
    "essnet_census_cis",
    "multilink_no_dup",
    "mailing_list",
    "juniors",
)
ROUNDS, SEEDS, WRONG, AUDITS = 5, 2, 0.05, 100


def _run(data: DataSet, **how: Any) -> sparklink.Result:
    """With no job, but for the sets of coarse categories."""
    how |= {"job": data.job} if data.name.startswith("shiw") else {}
    return (sparklink.link if len(data.files) > 1 else sparklink.dedupe)(*data.files, **how)


def answered(sheet: pd.DataFrame, truth: pd.DataFrame, wrong: Any = False) -> pd.DataFrame:
    entity = truth.set_index("rec_id")["entity"]
    same = sheet["id_a"].map(entity) == sheet["id_b"].map(entity)
    return sheet.assign(match=np.where(same ^ wrong, "yes", "no"))


def _taught(data: DataSet, first: sparklink.Result, seed: int, wrong: float) -> Score:
    result, sheets, rng = first, [], np.random.default_rng(seed)
    for _ in range(ROUNDS):
        sheet = sparklink.review(result, purpose="teach", seed=seed)
        sheets.append(answered(sheet, data.truth, rng.random(len(sheet)) < wrong))
        result = _run(data, fitted=first, learn=pd.concat(sheets))
    return score(result, data.truth)


def teaching(shelf: Shelf) -> Iterator[Row]:
    """F1 after five rounds of 20, for the worst of the seeds."""
    for data in shelf.each(*REAL, *GENERATED):
        first = _run(data)
        before = score(first, data.truth)
        right, slips = (
            min((_taught(data, first, seed, wrong) for seed in range(SEEDS)), key=lambda one: one.f1)
            for wrong in (0, WRONG)
        )
        yield {
            "data": data.name,
            "F1": before.f1,
            "taught": right.f1,
            "with 5% wrong": slips.f1,
            "errors": before.errors,
            "errors, taught": right.errors,
        }


def _audited(name: str, result: sparklink.Result, truth: pd.DataFrame) -> Row:
    sheets = (answered(sparklink.review(result, purpose="audit", seed=seed), truth) for seed in range(AUDITS))
    figures = pd.DataFrame([sparklink.evaluate(result, audit=sheet).figures for sheet in sheets])
    row: dict[str, object] = {"data": name}
    for what in ("precision", "recall"):
        true, low, high = getattr(score(result, truth), what), figures[f"{what}_low"], figures[f"{what}_high"]
        row |= {what: true, f"{what} held": int(((low <= true) & (true <= high)).sum())}
        row[f"{what} width"] = float((high - low).mean())
    return row


def audits(shelf: Shelf) -> Iterator[Row]:
    """Of 100 audits of 200 pairs, those whose interval holds the true figure, and the mean width."""
    for data in shelf.each(*REAL, *GENERATED[:3]):
        yield _audited(data.name, _run(data), data.truth)
    for data in shelf.each("abt_buy"):
        stacked = sparklink.dedupe(pd.concat(map(read, data.files)))
        yield _audited("bad: abt_buy as one file", stacked, data.truth)
    for data in shelf.each("dblp_acm"):
        blocked = _run(data, settings={"blocking": [["authors"]]})
        yield _audited("bad: dblp_acm blocked on authors", blocked, data.truth)


if __name__ == "__main__":
    main([teaching, audits], __doc__)
