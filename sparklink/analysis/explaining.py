"""Why a pair has the probability that it has, or none."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import logit

from sparklink.analysis.input_records import InputRecords
from sparklink.analysis.keys import source_in
from sparklink.analysis.linkage import Linkage
from sparklink.analysis.lookup import candidates_of, entities_of, named
from sparklink.analysis.teaching import prior_log_odds
from sparklink.blocking.rules import Key, KeyReader, Rule
from sparklink.compare.fields import PairScorer
from sparklink.errors import InputError, in_words
from sparklink.hashing import MISSING
from sparklink.models.core.correction import Correction
from sparklink.pipeline.data.tables import LEVEL
from sparklink.pipeline.describing.model_file import from_saved, likest_fit
from sparklink.segments import Array
from sparklink.spec.passes import Pass, passes_of

RIVALS = 10
"""The most other candidates that are shown, the likeliest first."""


@dataclass(frozen=True)
class Account:
    ids: tuple[str, str]
    verdict: str
    probability: float | None
    steps: list[dict[str, Any]]
    """Each field's `level` and its `bits` of evidence for a match, then whatever else adds up to the log odds."""
    rivals: list[dict[str, Any]]


def explain(
    linkage: Linkage, ids: tuple[str, str], sources: Sequence[str] | None, records: Callable[[], InputRecords]
) -> Account:
    """The input `records` are opened only for a pair that is not among the candidates."""
    entity = _records(linkage, ids, sources)
    keys, pairs = list(entity.index), candidates_of(linkage, entity.index)
    pairs = pairs.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
    is_own = pairs["a"].isin(keys) & pairs["b"].isin(keys)
    others = pairs[~is_own][:RIVALS].reset_index(drop=True)
    rivals = named(linkage, others).join(others[["probability", "decision"]]).to_dict("records")
    files = source_in(keys[0]), source_in(keys[1])
    if is_own.any():
        pair = pairs[is_own].to_dict("records")[0]
        said = {"link": "Linked", "review": "Left for review", "non-link": "Not linked"}[pair["decision"]]
        verdict = f"{said}, with probability {pair['probability']:.4f}." + " It ties with a rival." * pair["tie"]
        verdict += " You gave its status." * pair["known"]
        return Account(ids, verdict, pair["probability"], _steps_of_candidate(linkage, pair, files), rivals)
    verdict, steps = _no_candidate(linkage, keys, files, records)
    if "follows" in pairs and (pairs["follows"] & pairs["a"].isin(keys)).any():
        verdict = "Never compared: one is among many identical records, and goes wherever the first of them does."
    if entity.nunique() == 1:
        verdict = f"In one entity, through other records. {verdict}"
    return Account(ids, verdict, None, steps, rivals)


def _records(linkage: Linkage, ids: tuple[str, str], sources: Sequence[str] | None) -> pd.Series:
    """The two records' entities, by their keys."""
    if not sources and len(linkage.sources) <= 2:
        sources = linkage.sources[0], linkage.sources[-1]
    options = [[f"{name}:{ids[k]}" for name in (sources[k : k + 1] if sources else linkage.sources)] for k in (0, 1)]
    entity = entities_of(linkage, options[0] + options[1])
    found = [[key for key in keys if key in entity.index] for keys in options]
    for k, keys in enumerate(found):
        if not keys:
            raise InputError(f"the id {ids[k]!r} is not in {f'file {sources[k]}' if sources else 'any of the files'}")
        if len(keys) > 1:
            raise InputError("explain: the files have ids in common, so say which is meant: the source a, b and so on")
    if found[0] == found[1]:
        raise InputError("both ids are of the same record")
    return entity[found[0] + found[1]]


def _steps_of_candidate(linkage: Linkage, pair: dict[str, Any], files: tuple[str, str]) -> list[dict[str, Any]]:
    fit = likest_fit(linkage.contents.model, pair["pass"], files)
    levels = {name: int(pair[LEVEL + name]) for name in fit["fields"] if pd.notna(pair.get(LEVEL + name))}
    household = float(pair.get("household_weight", 0.0))
    steps, weight = _steps(fit, levels), pair["weight"] - household
    taught = 0.0 if pair["known"] else _taught(linkage, fit, levels, weight, files)
    odds = float(logit(np.clip(pair["probability"], 1e-6, 1 - 1e-6)))
    fields = sum(step["bits"] for step in steps) * np.log(2)
    more = [
        ("these values", "how common they are, and which go together", weight - taught - fields),
        *[("the answers", "what they taught of pairs like this", taught)] * ("correction" in fit),
        *[("the household", "whether their housemates match too", household)] * ("household_weight" in pair),
        ("the other records", "the prior odds, and the rivals", odds - weight - household),
    ]
    return steps + [{"name": name, "level": words, "bits": float(nats / np.log(2))} for name, words, nats in more]


def _taught(
    linkage: Linkage, fit: dict[str, Any], levels: dict[str, int], weight: float, files: Sequence[str]
) -> float:
    """The part of a pair's weight that comes from a correction."""
    if "correction" not in fit:
        return 0.0
    correction = Correction.from_json(fit["correction"], list(fit["fields"]))
    digits = np.array([[levels.get(name, len(field["levels"])) for name, field in fit["fields"].items()]])
    corrected = np.array([weight + prior_log_odds(linkage, files)])
    return float((corrected - correction.undone(digits @ correction.layout.strides, corrected))[0])


def _steps(fit: dict[str, Any], levels: Mapping[str, int | None]) -> list[dict[str, Any]]:
    steps = []
    for name, field in fit["fields"].items():
        if (level := levels.get(name)) is None:
            steps.append({"name": name, "level": "missing", "bits": 0.0})
            continue
        level = min(level, len(field["levels"]) - 1)
        bits = np.log2(max(field["m"][level], 1e-300) / max(field["u"][level], 1e-300))
        steps.append({"name": name, "level": field["levels"][level], "bits": float(bits)})
    return steps


def _no_candidate(
    linkage: Linkage, keys: list[str], files: tuple[str, str], records: Callable[[], InputRecords]
) -> tuple[str, list[dict[str, Any]]]:
    model = linkage.contents.model
    if files[0] == files[1] and files[0] not in linkage.job.duplicates:
        return f"Never compared: both are in file {files[0]}, which is taken to have no duplicates.", []
    if "tuples" in linkage.contents.tables:
        return "No declared tuple puts them together.", []
    both = records().clean(keys)
    first, second = both.slice(0, 1), both.slice(1)
    reasons, steps = [], None
    for number, link_pass in enumerate(passes_of(linkage.job), 1):
        if not any(fit["pass"] == number for fit in model["passes"]):
            continue
        link_pass = from_saved(model, link_pass, number, files).link_pass
        digits = link_pass.layout.digits(
            PairScorer(link_pass.fields, first, second).patterns(np.zeros(1, int), np.zeros(1, int))
        )[0]
        levels = {f.name: None if d == len(f.labels) else int(d) for f, d in zip(link_pass.fields, digits, strict=True)}
        steps = steps or _steps(likest_fit(model, number, files), levels)
        obstacles = list(_obstacles(link_pass, first, second))
        if len(obstacles) < len(link_pass.rules):
            least = link_pass.decision.min_probability
            later = ", or an earlier pass had linked one of them" if number > 1 else ""
            batch = ", or both came before this batch" if "batch" in linkage.contents.summary else ""
            return (
                f"No candidate: they meet a rule, but their probability is below {least:g}{later}{batch}.",
                steps,
            )
        reasons += obstacles
    return f"Never compared: they meet no blocking rule ({'; '.join(dict.fromkeys(reasons))}).", steps or []


def _obstacles(link_pass: Pass, first: pa.Table, second: pa.Table) -> Iterator[str]:
    """For each rule that the pair fails, why."""
    for rule in link_pass.rules:
        faults = [fault for key in rule.keys if (fault := _fault(key, first, second))]
        if link_pass.across and not _fault(link_pass.across, first, second):
            faults.append(f"{link_pass.across.options} is the same")
        if faults:
            yield f"{rule}: {in_words(faults)}"


def _fault(key: Key, *records: pa.Table) -> str | None:
    x, y = (KeyReader(record).keys(Rule((key,))) for record in records)
    if MISSING in (x.key[0], y.key[0]):
        return f"{key.options} is missing"
    gap: Array = np.zeros(1) if x.position is None or y.position is None else np.abs(x.position - y.position)
    return f"{key.options} differs" if x.key[0] != y.key[0] or gap[0] > (key.options.window or 0) else None
