"""Warnings that need no labels, from the levels at which the links agree."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from sparklink.engines.base import Engine, Stage
from sparklink.pipeline.describing.agreement import Agreement
from sparklink.pipeline.scoring.compare import totals_in
from sparklink.pipeline.scoring.one_pass import Planned
from sparklink.roles.vocabulary import Role
from sparklink.segments import Array

MIN_LINKS = 3
"""Fewer odd links than this are left to a review."""
NOTABLE = 0.02
"""The share of the links from which their being wrong would show in the precision."""
MUCH = 0.25
"""The share of the links whose change would make another result."""
SAME_NAME_COSINE = 0.8
"""Texts below this differ by a word or a number of their own, and not just by a slip."""
UNLIKELY = 0.01
"""A count is put down to chance unless it has a smaller tail probability."""
RELATIVES = 0.1
"""A file is one of households if a record has this many non-matches with its surname and address."""
SELDOM = 0.05
"""Even a field that changes with time, such as an address, agrees in more of the links than this."""
ENOUGH_LINKS = 20
"""Among fewer, one agreement is more than `SELDOM`."""
ONE_READING = "The links are one reading of the data:"

_LOOK_ALIKES: dict[Role, tuple[str, float]] = {"given_name": ("twins", 1.0), "birth_date": ("parent and child", 0.5)}
"""Who differs in that alone, and the most wholly different values for each near miss that clerks are taken to write. A
nickname replaces a name more often than a mistake does a whole date."""


def check_links(engine: Engine, planned: Planned, decided: Stage) -> Iterator[str]:
    totals = totals_in(engine.collect(decided, "patterns").get("patterns"))
    links, count = Agreement(planned.link_pass, totals.pattern), totals.count
    if not count.sum():
        return
    if not planned.link_pass.context.one_file:
        yield from _seldom_agreeing(links, count)
    if planned.pilot_result.pilot is None:
        yield from _misfit(planned, links, count)
    if any(field.role for field in planned.link_pass.fields):
        yield from _on_shared_fields(links, count)
        yield from _twins_and_juniors(planned, links, count)
        if planned.link_pass.context.links == "many-to-many":
            yield from _like_names(links, count)


def other_format(field: str) -> str:
    return (
        f"Field {field!r} almost never agrees across the files, so they are likely to write it in different formats."
        " Look at some values of each; `clean`, `part`, `gap` or `columns` can bring them together."
    )


def _seldom_agreeing(links: Agreement, count: Array) -> Iterator[str]:
    for k, field in enumerate(links.link_pass.fields):
        # Texts in other words are still alike, but other values that are written alike are often equal.
        is_loose = field.comparator.cosine_cuts or field.comparator.compare in ("relative", "kilometres", "custom")
        agrees = links.agrees[:, k] if is_loose or not field.comparator.compares_one_file else links.close[:, k]
        if (seen := count @ links.present[:, k]) >= ENOUGH_LINKS and count @ agrees < SELDOM * seen:
            yield other_format(field.name)


def _is_notable(some: float, count: Array) -> bool:
    return some >= max(MIN_LINKS, NOTABLE * count.sum())


def _misfit(planned: Planned, links: Agreement, count: Array) -> Iterator[str]:
    """Links are the matches that agree best, so if even they differ twice as often as the saved m says, it is wrong."""
    expected = 1 - planned.pilot_result.fit.m.pooled[planned.link_pass.layout.starts]
    seen, inexact = count @ links.present, count @ (links.present & (links.level > 0))
    tolerated = expected + np.maximum(np.minimum(expected, (1 - expected) / 2), NOTABLE)
    is_worse = bdtrc(inexact - 1, seen, np.minimum(tolerated, 1)) < UNLIKELY
    if is_worse.any():
        yield (
            f"The saved model does not fit these files: the links differ in {links.named(is_worse)} far more often than"
            " it expects, so it misses matches that the expected recall does not count. Run without the saved model."
        )


def _on_shared_fields(links: Agreement, count: Array) -> Iterator[str]:
    telling = links.distinguishing & ~links.with_role({"sex"})
    if not telling.any() or not links.with_role({"surname", "address"}).any():
        return
    some = int(count @ ~links.agrees[:, telling].any(axis=1))
    if _is_notable(some, count):
        yield (
            f"Links rest on fields that relatives or neighbours share: {some:,} of {count.sum():,} do not agree in"
            f" {links.named(telling).replace(' and ', ' or ')}. Review some, and if they are wrong add a field that"
            " tells such people apart, or raise `decide.threshold`."
        )


def _twins_and_juniors(planned: Planned, links: Agreement, count: Array) -> Iterator[str]:
    """In a file of households, where values differ wholly more often than clerks' slips would explain.

    Between files without duplicates such people are learnt, so it takes many more of them to be worth a warning.
    """
    u, family = planned.pilot_result.fit.u, planned.link_pass.layout.starts[links.with_role({"surname", "address"})]
    relatives = (u.shares @ u.levels[:, family].prod(axis=1) - u.pooled[family].prod()) * planned.a.count
    least = max(MIN_LINKS, (NOTABLE if planned.link_pass.context.links == "many-to-many" else MUCH) * count.sum())
    for role, (who, for_each_slip) in _LOOK_ALIKES.items():
        fields = links.with_role({role})
        if relatives < RELATIVES or not fields.any():
            continue
        wholly = links.differs[:, fields].all(axis=1)
        slips = count @ (~wholly & (links.present & (links.level > 0))[:, fields].any(axis=1))
        if (some := count @ wholly) >= max(least, for_each_slip * slips):
            yield (
                f"{some:,} links have a wholly different {role.replace('_', ' ')}, and may be {who}. Review some, and"
                " give those that are wrong as `known` non-matches."
            )


def _like_names(links: Agreement, count: Array) -> Iterator[str]:
    """In one file, the data cannot say whether like names are one thing in other words, or two of a series."""
    cuts = [np.array(field.comparator.cosine_cuts) for field in links.link_pass.fields]
    texts = links.distinguishing & np.array([len(one) > 0 for one in cuts])
    close_levels = np.array([np.count_nonzero(one >= SAME_NAME_COSINE) for one in cuts])
    some = count @ (links.level >= close_levels)[:, texts].all(axis=1) if texts.any() else 0
    if some > MUCH * count.sum() and some >= MIN_LINKS:
        yield (
            f"{ONE_READING} {some / count.sum():.0%} of them are only alike in {links.named(texts)}, and may as well be"
            " different things, such as models of one product. The expected precision does not allow for that. Review"
            f" some; to keep them apart, list no cut below {SAME_NAME_COSINE} in the field's `at_least`."
        )
