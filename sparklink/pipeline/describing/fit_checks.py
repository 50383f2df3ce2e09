"""Warnings that need no labels, from the pooled fit and the pilot's records."""

from collections.abc import Iterator

import numpy as np

from sparklink.models.core.data import Pilot
from sparklink.models.core.pilot_em import cell_matches
from sparklink.pipeline.describing.agreement import Agreement
from sparklink.pipeline.describing.link_checks import MUCH, ONE_READING, other_format
from sparklink.pipeline.scoring.one_pass import Planned
from sparklink.roles.vocabulary import SINGLES_OUT
from sparklink.segments import Array

MIN_RECORDS = 10
"""Fewer of the pilot's records than this are no group."""
MIN_PAIRS = 1000
"""Among fewer, it is no surprise if none agrees on a field."""
LARGE_GROUP = 0.1
"""Its least size, for each record that is likely to be linked."""


def check_fit(planned: Planned) -> Iterator[str]:
    link_pass, fit, pilot = planned.link_pass, planned.pilot_result.fit, planned.pilot_result.pilot
    if fit.contested > MUCH:
        yield (
            f"{ONE_READING} {fit.contested:.0%} of them would change under another that is as"
            " plausible, in which records that look alike within a file are different things, and so are many across"
            " the files. The expected precision and recall do not allow for that. Review some links."
        )
    if pilot is None:
        return
    for field, pairs in zip(link_pass.fields, link_pass.layout.by_field(pilot.level_pairs), strict=True):
        if pairs.sum() >= MIN_PAIRS and not pairs[:-1].any() and not link_pass.context.one_file:
            yield other_format(field.name)
    if not link_pass.requirements.within_files:
        return
    equals = planned.a.count * float(np.exp(fit.u.log_density(link_pass.layout.indicators(np.zeros(1, np.int64)))[0]))
    if equals >= 1:
        yield (
            f"The fields cannot identify anyone: by chance alone, a record agrees in all of them with {equals:,.1f}"
            " others. Add fields whose values vary more, such as a name or a full date."
        )
    elif len(pilot.cells):
        yield from _left_unlinked(planned, pilot)


def _left_unlinked(planned: Planned, pilot: Pilot) -> Iterator[str]:
    link_pass, fit, heads = planned.link_pass, planned.pilot_result.fit, pilot.heads
    cells, matches = (
        Agreement(link_pass, heads.pattern),
        cell_matches(pilot, fit, link_pass.context.links == "many-to-many"),
    )
    is_linked, all_pairs = np.bincount(heads.b, matches) > 0.5, Agreement(link_pass, pilot.totals.pattern)
    strangers = fit.u.levels[np.argmax(fit.u.shares), link_pass.layout.starts]
    scale, needed = planned.b.count / len(pilot.n_a), max(MIN_RECORDS, LARGE_GROUP * is_linked.sum())

    def unlinked(fields: Array) -> int:
        """The records with no likely match, but with a partner at the closest level of all these fields."""
        in_cells, in_totals = ((some.level[:, fields] == 0).all(axis=1) for some in (cells, all_pairs))
        hopeless = max(pilot.totals.count @ in_totals - heads.pairs @ in_cells, 0)  # The pilot kept no cell of these.
        count = np.count_nonzero(~is_linked[np.unique(heads.b[in_cells])]) + hopeless
        return round(count * scale) if count >= needed else 0

    if split := unlinked(np.ones(len(link_pass.fields), dtype=bool)):
        yield (
            f"Identical records were split: about {split:,} records are not linked, though another agrees with them in"
            " every field. The model takes such agreement for chance. Add fields, or lower `decide.threshold`."
        )
    elif strangers[cells.distinguishing].prod() * planned.a.count < SINGLES_OUT and (
        left := unlinked(cells.distinguishing)
    ):
        yield (
            f"A large group was left unlinked: about {left:,} records agree with another in"
            f" {cells.named(cells.distinguishing)}, which is seldom chance, but differ elsewhere. If they are the same,"
            " leave out the fields that differ; if not, check the fields' roles."
        )
