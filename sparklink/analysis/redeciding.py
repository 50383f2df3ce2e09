"""Other links from the same probabilities."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from sparklink.analysis.linkage import Linkage
from sparklink.decide import losses, verdicts
from sparklink.decide.clustering import Groups, cluster, entities_at, evidence_of, file_bits
from sparklink.decide.coverage import count_combinations, count_linked, name_combinations
from sparklink.engines.parcels import column
from sparklink.errors import InputError
from sparklink.pipeline.data.outcome import Decisions
from sparklink.pipeline.data.tables import with_decisions
from sparklink.pipeline.deciding.components import lowest_connected
from sparklink.pipeline.deciding.household_links import linked_households
from sparklink.pipeline.describing.summary import DOUBTS, describe_decisions, doubts
from sparklink.segments import Array
from sparklink.spec.loading import stored_job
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
    job = stored_job(contents.model["job"], [*overlay, ("decide", how)])
    a, b = linkage.ends(pairs)
    group, found = (_cluster if linkage.is_clustered else _assign)(linkage, passes_of(job)[-1].decision, a, b)
    link, review = found.link, found.review

    pairs = with_decisions(pairs, link, review)
    entity, next_entity = _keep_ids(column(linkage.entities, "entity"), group, contents.summary["next_entity"])
    tables = {
        "candidates": pairs,
        "links": pairs.filter(link).select(contents.columns("links")),
        "entities": linkage.entities.set_column(linkage.entities.column_names.index("entity"), "entity", [entity]),
    }
    if job.household:
        tables["households"] = linked_households(tables["links"], job.missing)
    decisions = Decisions.of(
        Decisions.tally(column(pairs, "probability"), link, review, contents.summary["ties"]).table
    )
    summary = contents.summary | describe_decisions(decisions, contents.summary["overlap"]["mean"])
    summary |= {"entities": len(np.unique(entity)), "next_entity": next_entity}
    combinations = count_combinations(entity, _file_numbers(linkage))
    summary["coverage"] = summary["coverage"] | {"entities": name_combinations(linkage.sources, *combinations)}
    linked = count_linked(entity, _file_numbers(linkage), len(linkage.sources))
    summary["linked_records"] = dict(zip(linkage.sources, linked.tolist(), strict=True))
    summary["warnings"] = [text for text in summary["warnings"] if not text.startswith(DOUBTS)]
    summary["warnings"] += doubts(decisions, len(linkage.sources))
    summary["passes"] = [
        one | ({"links": int(np.sum(link & (column(pairs, "pass") == one["pass"])))} if "links" in one else {})
        for one in summary["passes"]
    ]
    model = contents.model | {"job": job.as_json()}
    return replace(contents, tables={**contents.tables, **tables}, summary=summary, model=model)


def _assign(linkage: Linkage, decision: losses.Decision, a: Array, b: Array) -> tuple[Array, verdicts.Verdicts]:
    """Each record's group, and whether each pair is a link, or for review."""
    probability, no_match, weight, tie = (
        column(linkage.candidates, name) for name in ("probability", "no_match", "weight", "tie")
    )
    links, gain = linkage.job.links, decision.gain(probability, no_match, tie)
    a, b = (a, b) if linkage.chooser == "b" else (b, a)
    won = gain > 0
    won[won] = verdicts.winners(links, a[won], b[won], gain[won], weight[won])
    lowest = losses.lowest_bin(losses.histogram(probability[won]), decision.fdr) if decision.fdr else 0
    found = verdicts.of_links(decision, links, won, lowest, b=b, probability=probability, no_match=no_match)
    group = np.arange(len(linkage.id))
    if found.link.any():
        records, lowest_record = lowest_connected(a[found.link], b[found.link])
        group[records] = lowest_record
    return group, found


def _cluster(linkage: Linkage, decision: losses.Decision, a: Array, b: Array) -> tuple[Array, verdicts.Verdicts]:
    probability, tie, known = (column(linkage.candidates, name) for name in ("probability", "tie", "known"))
    threshold = decision.threshold_for(losses.histogram(probability))
    bits = np.array(file_bits(linkage.sources, linkage.job.duplicates))[_file_numbers(linkage)]
    if "follows" in linkage.candidates.column_names:
        group = entities_at(threshold, bits, a, b, probability, tie, column(linkage.candidates, "follows"))
    else:  # Format 1 has each pair's own probability, and no implied pairs.
        evidence = evidence_of(logit(probability) - logit(threshold), known)
        group = cluster(Groups(np.ones_like(bits), bits), a, b, np.where(tie, np.minimum(evidence, 0), evidence))
    return group, verdicts.of_entities(decision, together=group[a] == group[b], probability=probability, known=known)


def _keep_ids(earlier: Array, group: Array, unused: int) -> tuple[Array, int]:
    """A group takes its lowest earlier id, or a new one if another group has taken that."""
    ids = pd.Series(earlier).groupby(group).min()
    again = ids.duplicated().to_numpy()
    ids[again] = unused + np.arange(again.sum())
    return ids.loc[group].to_numpy(), unused + int(again.sum())


def _file_numbers(linkage: Linkage) -> Array:
    return pd.Index(linkage.sources).get_indexer(linkage.source)
