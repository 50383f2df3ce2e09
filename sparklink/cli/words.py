"""Results and plans as a few lines of text."""

from collections.abc import Iterator
from typing import Any

from sparklink.errors import in_words, printable


def closing_summary(summary: dict[str, Any], out: object) -> str:
    overlap, records = summary["overlap"], in_words([f"{count:,}" for count in summary["records"].values()])
    lines = [
        f"{summary['links']:,} links among {records} records"
        f" ({summary['pairs_compared']:,} pairs compared in {summary['seconds']:.1f} s).",
        f"Expected precision {summary['expected_precision']:.3f}, expected recall {summary['expected_recall']:.3f}."
        if summary["links"]
        else "With no links, there is no precision to expect.",
        f"{'Overlap' if len(summary['records']) == 2 else 'Matching pairs:'} {overlap['mean']:,.0f}"
        f" (95% interval {overlap['low']:,.0f} to {overlap['high']:,.0f}); {summary['entities']:,} entities.",
    ]
    if summary["reviews"]:
        lines.append(f"{summary['reviews']:,} pairs are left for review.")
    reasons: dict[str, list[str]] = {}
    for one in summary.get("left_out", ()):
        reasons.setdefault(one["why"], []).append(f"{one['column']!r} of {one['file']}")
    lines += [f"Left out, since {why}: {in_words(columns)}." for why, columns in reasons.items()]
    lines += [f"  {described}" for described in summary["classes"][:8]]
    return "\n".join(map(printable, [*lines, f"The result and its report are in {out}."]))


def plan_in_words(plan: dict[str, Any]) -> str:
    lines = ["Records: " + ", ".join(f"{count:,} in {source}" for source, count in plan["records"].items())]
    for one in plan["passes"]:
        lines += ["", f"Pass {one['pass']} on {' and '.join(one['files'])}, model {one['model']}", *_pass(one)]
        if one["pairs"] > plan["pair_limit"]:
            lines.append(f"This is past the limit of {plan['pair_limit']:.3g} pairs, so `link` would refuse it.")
            lines.append("Add keys to the largest rule, use `blocking: auto`, or raise limits.pairs.")
    return "\n".join(map(printable, [*lines, *(f"warning: {warning}" for warning in plan["warnings"])]))


def _pass(one: dict[str, Any]) -> Iterator[str]:
    for rule in one["rules"]:
        yield f"  {rule['rule']}: {rule['blocks']:,} blocks, {rule['pairs']:,.0f} pairs"
        for block in rule["largest"] if rule["rule"] != "all pairs" else ():
            sizes = " x ".join(f"{count:,}" for _, count in sorted(block["records"].items()))
            yield f"      {sizes:>21}  {block['key']}"
    yield f"Pairs: at most {one['pairs']:,.0f}, in {one['tasks']:,} tasks"
    bound = "at least " if one["loss_is_lower_bound"] else ""
    yield f"Expected loss to blocking: {bound}{one['expected_loss']:.2%} of the matches"
    seconds = one["core_seconds"]
    amount, unit = (
        (seconds, "seconds")
        if seconds < 120
        else (seconds / 60, "minutes")
        if seconds < 7200
        else (seconds / 3600, "hours")
    )
    yield f"Cost: roughly {max(amount, 1):,.0f} core-{unit}"
