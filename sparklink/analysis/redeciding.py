"""Other links from the same probabilities."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sparklink.analysis.linkage import Linkage
from sparklink.decide import losses
from sparklink.decide.assignment import assign
from sparklink.decide.clustering import Groups, cluster, evidence_of
from sparklink.engines.parcels import column
from sparklink.errors import InputError
from sparklink.pipeline.components import lowest_connected
from sparklink.pipeline.outcome import Decisions
from sparklink.pipeline.summary import describe_decisions
from sparklink.pipeline.tables import decision_words
from sparklink.segments import Array, numbered
from sparklink.spec.loading import load_job
from sparklink.spec.passes import passes_of
from sparklink.store.contents import Contents


def decide_again(linkage: Linkage, how: dict[str, Any]) -> Contents:
    """`how` is the job's `decide`, but for its `min_probability`."""
    contents, pairs = linkage.contents, linkage.candidates
    if "batch" in contents.summary or "tuples" in contents.tables:
        raise InputError(
            "a batch, or a result of sadinle-fienberg, cannot be decided again; run it with the new `decide`"
        )
    overlay = [(f"passes.{k}.decide", None) for k in range(len(linkage.job.passes))]
    how = how | {"min_probability": linkage.job.decide.min_probability}
    job = load_job(contents.model["job"], [*overlay, ("decide", how)])
    a, b = linkage.ends(pairs)
    group, link, review = (_cluster if linkage.is_clustered else _assign)(linkage, passes_of(job)[-1].decision, a, b)

    pairs = _with(pairs, "decision", decision_words(link, review))
    entity, next_entity = _keep_ids(column(linkage.entities, "entity"), group, contents.summary["next_entity"])
    tables = {
        "candidates": pairs,
        "links": pairs.filter(link).select(contents.columns("links")),
        "entities": _with(linkage.entities, "entity", pa.array(entity)),
    }
    decisions = Decisions.of(
        Decisions.tally(column(pairs, "probability"), link, review, contents.summary["ties"]).table
    )
    summary = contents.summary | describe_decisions(decisions, contents.summary["overlap"]["mean"])
    summary |= {"entities": len(np.unique(entity)), "next_entity": next_entity}
    summary["coverage"] = summary["coverage"] | {"entities": _combinations(linkage, entity)}
    summary["passes"] = [
        one | ({"links": int(np.sum(link & (column(pairs, "pass") == one["pass"])))} if "links" in one else {})
        for one in summary["passes"]
    ]
    model = contents.model | {"job": job.as_json()}
    return replace(contents, tables={**contents.tables, **tables}, summary=summary, model=model)


def _assign(linkage: Linkage, decision: losses.Decision, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Each record's group, and whether each pair is a link, or for review."""
    probability, no_match, weight, tie = (
        column(linkage.candidates, name) for name in ("probability", "no_match", "weight", "tie")
    )
    links, gain = linkage.job.links, np.where(tie, 0, decision.gain(probability, no_match))
    a, b = (a, b) if linkage.chooser == "b" else (b, a)
    rows = np.argsort(-gain, kind="stable")[: np.sum(gain > 0)]
    rows = rows[numbered(a[rows], b[rows])[1]]  # Two passes may have scored one pair.
    if links != "many-to-many":
        rows = rows[assign(a[rows] if links == "one-to-one" else rows, b[rows], gain[rows], weight[rows])]
    if decision.fdr:
        lowest = losses.lowest_bin(losses.histogram(probability[rows]), decision.fdr)
        rows = rows[losses.bin_of(probability[rows]) >= lowest]
    link, group = np.isin(np.arange(len(a)), rows), np.arange(len(linkage.id))
    if len(rows):
        records, lowest_record = lowest_connected(a[rows], b[rows])
        group[records] = lowest_record
    taken = np.isin(b, b[rows]) & (links != "many-to-many")
    return group, link, ~link & ~taken & decision.needs_review(no_match)


def _cluster(linkage: Linkage, decision: losses.Decision, a: Array, b: Array) -> tuple[Array, Array, Array]:
    probability = column(linkage.candidates, "probability")
    evidence = evidence_of(probability, decision.threshold_for(losses.histogram(probability)))
    evidence = np.where(column(linkage.candidates, "tie"), np.minimum(evidence, 0), evidence)
    bits = np.zeros(len(linkage.id), np.int64)
    for k, name in enumerate(linkage.sources):
        bits[linkage.source == name] = (name not in linkage.job.duplicates) << k
    group = cluster(Groups(np.ones(len(bits), np.int64), bits), a, b, evidence)
    return group, group[a] == group[b], (group[a] != group[b]) & decision.needs_review(1 - probability)


def _keep_ids(earlier: Array, group: Array, unused: int) -> tuple[Array, int]:
    """A group takes its lowest earlier id, or a new one if another group has taken that."""
    ids = pd.Series(earlier).groupby(group).min()
    again = ids.duplicated().to_numpy()
    ids[again] = unused + np.arange(again.sum())
    return ids.loc[group].to_numpy(), unused + int(again.sum())


def _combinations(linkage: Linkage, entity: Array) -> dict[str, int]:
    bits = pd.DataFrame({"entity": entity, "bit": 1 << pd.Index(linkage.sources).get_indexer(linkage.source)})
    counts = bits.drop_duplicates().groupby("entity")["bit"].sum().value_counts().sort_index()
    return {
        "+".join(name for k, name in enumerate(linkage.sources) if files >> k & 1): int(count)
        for files, count in counts.items()
    }


def _with(table: pa.Table, name: str, values: pa.Array) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, values)
