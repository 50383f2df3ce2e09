"""The paragraphs that a paper's methods need, as the GUILD and RECORD guidelines ask of linked data."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from sparklink.analysis.audit_estimates import Audit
from sparklink.decide.losses import Decision, Losses
from sparklink.errors import in_words
from sparklink.models.registry import MODELS
from sparklink.report.page import percent

_MODELS = {
    "mixture": "a Bayesian Fellegi-Sunter model with latent classes of matches and non-matches",
    "fabl": "fast beta linkage (fabl)",
    "brl": "beta record linkage (Sadinle 2017)",
    "stringham": "Stringham's Bayesian model with record-specific disagreement parameters",
    "larsen": "Larsen's Bayesian model for blocked files",
    "fastlink": "the Fellegi-Sunter model of fastLink",
    "sadinle-fienberg": "the generalised Fellegi-Sunter model of Sadinle and Fienberg",
}


def methods_statement(summary: dict[str, Any], model: dict[str, Any], audit: Audit | None) -> list[str]:
    job, passes, records = model["job"], model["job"]["passes"] or [{}], summary["records"]
    files = [f"{PurePath(summary['files'][name]).name} ({count:,} records)" for name, count in records.items()]
    verb, version = "deduplicated" if len(records) == 1 else "linked", summary["sparklink_version"]
    paragraphs = [f"We {verb} {in_words(files, 60)} with sparklink {version}, seed {summary['seed']}."]
    if aside := sum(sum(counts.values()) for counts in summary.get("set_aside", {}).values()):
        paragraphs[0] += f" {aside:,} placeholder, near-blank or total rows were not compared."
    for number in dict.fromkeys(fit["pass"] for fit in model["passes"]):
        fit = next(one for one in model["passes"] if one["pass"] == number)
        own = [one for one in summary["passes"] if one["pass"] == number]
        decide = passes[min(number, len(passes)) - 1].get("decide", job["decide"])
        sentences = [*_comparison(fit, own), *_model(fit), _decision(job, decide, fit["model"], len(records))]
        paragraphs.append(f"Pass {number}: " * (len(passes) > 1) + " ".join(sentences))
    return [*paragraphs, " ".join(_errors(summary, audit))]


def _comparison(fit: dict[str, Any], passes: list[dict[str, Any]]) -> Iterator[str]:
    fields = [f"{name} ({_in_prose(field['levels'][:-1])})" for name, field in fit["fields"].items()]
    yield f"Records were compared on {in_words(fields, 40)}; a field with a missing value was left out of that pair."
    if shares := [one["with_a_housemate"] for one in passes if "with_a_housemate" in one]:
        yield f"Households counted as evidence; an estimated {shares[0]:.0%} of the matches kept a housemate."
    blockings = [one["blocking"] for one in passes if "blocking" in one]
    rules = [rule["rule"] for one in blockings for rule in one["rules"]]
    rules = list(dict.fromkeys(rules + [one["rule"] for one in passes if "rule" in one]))
    pairs = sum(one["pairs_compared"] for one in passes)
    if set(rules) <= {"all pairs"}:
        yield f"All {pairs:,} pairs were compared, with no blocking."
        return
    yield f"{pairs:,} pairs were compared, which agreed on one of these blocking rules: {'; '.join(rules)}."
    if blockings:
        bound = "at least" if any(one["loss_is_lower_bound"] for one in blockings) else "about"
        lost = max(one["expected_loss"] for one in blockings)
        yield f"By a pilot sample, blocking lost {bound} {percent(lost)} of the matches."


def _in_prose(levels: list[str]) -> str:
    text = ", ".join(levels).replace("jaro_winkler", "Jaro-Winkler").replace("damerau_", "Damerau-")
    return text.replace("levenshtein", "Levenshtein").replace("_", " ")


def _model(fit: dict[str, Any]) -> Iterator[str]:
    yield f"Match probabilities came from {_MODELS.get(fit['model'], fit['model'])}, fitted without labels."
    if taught := fit.get("correction"):
        did = "corrected it, by logistic regression" if taught["constant"] else "gave no reason to correct it"
        yield f"Answers about {len(taught['answers']):,} pairs, chosen to be informative, {did}."


def _decision(job: dict[str, Any], decide: dict[str, Any], model: str, files: int) -> str:
    decision = Decision.model_validate(decide).with_default(MODELS[model].threshold if model in MODELS else None)
    losses = decision.losses or Losses()
    if decision.threshold:
        rule = f"at a probability of {decision.threshold:g} or more"
    elif decision.fdr:
        rule = f"so as to keep the expected share of false links within {decision.fdr:g}"
    else:
        rule = (
            f"so as to minimise the expected loss, at {losses.false_match:g} for a false link"
            f" and {losses.false_non_match:g} for a missed one"
        )
    if files != 2 or job["duplicates"]:
        return f"Records were joined into entities {rule}; every two records of an entity count as a link."
    return f"Pairs were linked {job['links']}, {rule}."


def _errors(summary: dict[str, Any], audit: Audit | None) -> Iterator[str]:
    yield f"This gave {summary['links']:,} links and {summary['entities']:,} entities."
    yield (
        f"By the model's own probabilities, the expected precision is {percent(summary['expected_precision'])} and"
        f" the expected recall {percent(summary['expected_recall'])}."
    )
    if not (audit and audit.figures["answered"]):
        yield "These error rates have not been checked by clerical review."
        return
    it = audit.figures
    found = [
        f"a {name} of {percent(it[name])} (95% interval {percent(it[name + '_low'])} to {percent(it[name + '_high'])})"
        for name in ("precision", "recall")
        if it[name] is not None
    ]
    yield (
        f"A review of a stratified random sample of {it['answered']:,} pairs, blind to the scores and weighted by the"
        f" inverse of each pair's chance of being drawn, gave {in_words(found)}."
    )
    yield from audit.limits
