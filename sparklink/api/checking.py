"""The calls that check a result: against a truth, pair by pair, or by a person."""

from collections.abc import Sequence
from functools import partial as with_arguments
from typing import Any

import numpy as np
import pandas as pd

from sparklink.analysis import explaining
from sparklink.analysis.evaluation import Judge, Scores
from sparklink.analysis.linkage import text_of
from sparklink.analysis.review import side_by_side, undecided
from sparklink.analysis.truth import read_truth
from sparklink.api.engine_choice import open_sources
from sparklink.api.inputs import clean_records, input_files
from sparklink.api.progress import LoggedProgress
from sparklink.api.result import ResultLike, linkage_of
from sparklink.errors import InputError, unknown
from sparklink.options import as_list
from sparklink.records.formats.settings import ReadOptions
from sparklink.report.findings import Evaluation, Explanation


def evaluate(
    result: ResultLike,
    truth: Any = None,
    *,
    partial: bool = False,
    by: str | Sequence[str] = (),
    files: Sequence[Any] | None = None,
) -> Evaluation:
    """Score a result against a truth, and show who is being linked.

    Args:
        result: A result, or its folder.
        truth: A table of `id` and `entity`, or of `id_a` and `id_b`, perhaps with `match`.
        partial: Whether a list of pairs holds only some of the true matches.
        by: Input columns to give link rates by.
        files: The input files, if `by` needs them and they have moved.
    """
    if truth is None and not by:
        raise InputError("give a truth, or a column to show link rates by")
    linkage, known, rates = linkage_of(result), None, []
    if truth is not None:
        known = read_truth(
            linkage, open_sources([truth], ReadOptions(), None, None, LoggedProgress(), "truth")[0], partial
        )
    judge = Judge.of(linkage)
    for name in as_list(by):
        if name in linkage.job.carry and name in linkage.entities.column_names:
            values = text_of(linkage.entities[name])
        else:
            sources = input_files(linkage, files)
            if not any(source.has(name) for source in sources):
                raise InputError(unknown("column", name, [one for source in sources for one in source.columns]))
            values = linkage.values(sources, [[name]], np.arange(len(linkage.id)))[0]
        rates.append(judge.link_rates(values, known))
        rates[-1].insert(0, "column", name)
    scores = judge.score(known) if known else Scores({}, pd.DataFrame(), pd.DataFrame())
    return Evaluation(**vars(scores), link_rates=pd.concat(rates, ignore_index=True) if rates else pd.DataFrame())


def explain(
    result: ResultLike,
    id_a: object,
    id_b: object,
    *,
    sources: tuple[str, str] | None = None,
    files: Sequence[Any] | None = None,
) -> Explanation:
    """What each field says of a pair, and its rivals; or why it was never compared.

    `sources` names the two records' files, such as ``("a", "c")``, where the ids leave that open.
    """
    linkage = linkage_of(result)
    read = with_arguments(clean_records, linkage, files)
    return Explanation(**vars(explaining.explain(linkage, (str(id_a), str(id_b)), sources, read)))


def review(result: ResultLike, *, limit: int | None = None, files: Sequence[Any] | None = None) -> pd.DataFrame:
    """The undecided pairs side by side, the most doubtful first. Fill in `match`, and pass the table as `known`."""
    if limit is not None and limit < 1:
        raise InputError(f"limit must be 1 or more, not {limit}")
    linkage = linkage_of(result)
    return side_by_side(linkage, input_files(linkage, files), undecided(linkage)[:limit])
