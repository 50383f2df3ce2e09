"""Why a pair has the probability that it has, or none."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparklink.analysis.linkage import Linkage, text_of
from sparklink.blocking.rules import Key, KeyReader, Rule
from sparklink.compare.fields import PairScorer
from sparklink.errors import InputError, in_words
from sparklink.hashing import MISSING
from sparklink.pipeline.data.tables import LEVEL
from sparklink.pipeline.describing.model_file import from_saved
from sparklink.segments import Array
from sparklink.spec.passes import Pass, passes_of

RIVALS = 10

Reader = Callable[[Sequence[tuple[int, str]]], list[pa.Table]]
"""Gives clean records, each named by its file's number and its id."""


@dataclass(frozen=True)
class Account:
    ids: tuple[str, str]
    verdict: str
    probability: float | None
    steps: list[dict[str, Any]]
    """Each field's `level` and its `bits` of evidence for a match, then whatever else adds up to the log odds."""
    rivals: list[dict[str, Any]]


def explain(linkage: Linkage, ids: tuple[str, str], sources: Sequence[str] | None, read: Reader) -> Account:
    """The files are read only for a pair that is not among the candidates."""
    x, y = _records(linkage, ids, sources)
    pairs, (a, b) = linkage.candidates, linkage.ends(linkage.candidates)
    touching = np.isin(a, [x, y]) * 1 + np.isin(b, [x, y])
    probability, decision = pairs["probability"].to_numpy(), text_of(pairs["decision"])
    others = np.flatnonzero(touching == 1)
    others = others[np.argsort(-probability[others], kind="stable")[:RIVALS]]
    rivals = linkage.pairs(a[others], b[others]).assign(probability=probability[others], decision=decision[others])
    if (touching == 2).any():
        pair = pairs.slice(int(np.argmax((touching == 2) * (1 + probability))), 1).to_pylist()[0]
        steps = _steps(
            _fit(linkage, pair["pass"], x, y),
            {name.removeprefix(LEVEL): pair[name] for name in pair if name.startswith(LEVEL)},
        )
        odds = np.log2(np.clip(pair["probability"], 1e-6, 1 - 1e-6) / np.clip(1 - pair["probability"], 1e-6, 1))
        fields, weight = sum(step["bits"] for step in steps), pair["weight"] / np.log(2)
        steps.append(
            {"name": "these values", "level": "how common they are, and which go together", "bits": weight - fields}
        )
        steps.append({"name": "the other records", "level": "the prior odds, and the rivals", "bits": odds - weight})
        said = {"link": "Linked", "review": "Left for review", "non-link": "Not linked"}[pair["decision"]]
        verdict = f"{said}, with probability {pair['probability']:.4f}." + (
            " It ties with a rival." if pair["tie"] else ""
        )
        return Account(ids, verdict, pair["probability"], steps, rivals.to_dict("records"))
    verdict, steps = _no_candidate(linkage, x, y, read)
    if "follows" in pairs.column_names and np.isin([x, y], a[pairs["follows"].to_numpy()]).any():
        verdict = "Never compared: one is among many identical records, and goes wherever the first of them does."
    if linkage.entities["entity"][x] == linkage.entities["entity"][y]:
        verdict = f"In one entity, through other records. {verdict}"
    return Account(ids, verdict, None, steps, rivals.to_dict("records"))


def _records(linkage: Linkage, ids: tuple[str, str], sources: Sequence[str] | None) -> tuple[int, int]:
    wanted = np.array(ids, object)
    if sources or len(linkage.sources) <= 2:
        sources = sources or (linkage.sources[0], linkage.sources[-1])
        rows = linkage.find(np.array(sources, object), wanted)
    else:
        rows = linkage.find_anywhere(wanted, "explain")
    for k in np.flatnonzero(rows < 0).tolist():
        raise InputError(f"the id {ids[k]!r} is not in {f'file {sources[k]}' if sources else 'any of the files'}")
    if rows[0] == rows[1]:
        raise InputError("both ids are of the same record")
    return int(rows[0]), int(rows[1])


def _fit(linkage: Linkage, number: int, x: int, y: int) -> dict[str, Any]:
    fits = [fit for fit in linkage.contents.model["passes"] if fit["pass"] == number]
    return max(fits, key=lambda fit: set(fit.get("files", ())) == {linkage.source[x], linkage.source[y]})


def _steps(fit: dict[str, Any], levels: dict[str, int | None]) -> list[dict[str, Any]]:
    steps = []
    for name, field in fit["fields"].items():
        if (level := levels.get(name)) is None:
            steps.append({"name": name, "level": "missing", "bits": 0.0})
            continue
        level = min(level, len(field["levels"]) - 1)
        bits = np.log2(max(field["m"][level], 1e-300) / max(field["u"][level], 1e-300))
        steps.append({"name": name, "level": field["levels"][level], "bits": float(bits)})
    return steps


def _no_candidate(linkage: Linkage, x: int, y: int, read: Reader) -> tuple[str, list[dict[str, Any]]]:
    files, model = (str(linkage.source[x]), str(linkage.source[y])), linkage.contents.model
    if files[0] == files[1] and files[0] not in linkage.job.duplicates:
        return f"Never compared: both are in file {files[0]}, which is taken to have no duplicates.", []
    if "tuples" in linkage.contents.tables:
        return "No declared tuple puts them together.", []
    first, second = read([(linkage.sources.index(linkage.source[row]), linkage.id[row]) for row in (x, y)])
    reasons, steps = [], None
    for number, link_pass in enumerate(passes_of(linkage.job), 1):
        if not any(fit["pass"] == number for fit in model["passes"]):
            continue
        link_pass = from_saved(model, link_pass, number, files).link_pass
        digits = link_pass.layout.digits(
            PairScorer(link_pass.fields, first, second).patterns(np.zeros(1, int), np.zeros(1, int))
        )[0]
        levels = {f.name: None if d == len(f.labels) else int(d) for f, d in zip(link_pass.fields, digits, strict=True)}
        steps = steps or _steps(_fit(linkage, number, x, y), levels)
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
