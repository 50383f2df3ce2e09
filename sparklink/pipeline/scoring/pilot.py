"""The pilot: a pooled fit on a sample of B, the rules that `auto` chooses, and what any rules lose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from sparklink.blocking import auto
from sparklink.blocking.ranks import alphabetical_ranges
from sparklink.blocking.rules import ALL_PAIRS, Key, Rule
from sparklink.compare.cells import PruningRule
from sparklink.compare.fields import PairScorer, learn_fields
from sparklink.compare.patterns import Classes
from sparklink.engines.base import Engine
from sparklink.engines.parcels import column
from sparklink.models.base import Model
from sparklink.models.core.data import Fit, Pilot
from sparklink.models.core.pilot_em import cell_matches, initial_m
from sparklink.models.registry import default_model
from sparklink.pipeline.data.shards import NUMBER, File, fetch_records, sample_records
from sparklink.pipeline.scoring.pilot_counts import PilotSample, count_pilots
from sparklink.segments import Array
from sparklink.spec.job import Limits
from sparklink.spec.passes import Pass

SAMPLE = 40_000
"""Records of each file that the driver holds."""

FIRST_PROBES, MIN_PROBES, MAX_PROBES = 5000, 1500, 200_000
ENOUGH_MATCHES, FEW_MATCHES = 1500, 200
CHEAP_PAIRS = 1000.0
"""The most pairs for each record of a rule that the pilot calls cheap."""
FLOOR = 3e-6
"""The odds, under the guessed m, below which the pilot drops a cell."""

# Rough costs, in nanoseconds. They are constants so that a plan depends on the data alone.
_PAIR, _TOUCH, _SCORE, _PAIR_ALONE, _RECORD, _MIN_BUDGET = 0.3, 5.0, 60.0, 150.0, 6e3, 6e9
_USUAL_PAIR = 0.3
"""What a pair is taken to cost in `limits.all_pairs`. Text costs more, and lowers that limit in proportion."""


@dataclass(frozen=True)
class PilotResult:
    link_pass: Pass
    """With its rules and common values settled."""
    fit: Fit
    pilot: Pilot | None
    """What `fit` was fitted on, unless it is a saved one."""
    lost: float
    """Of the `seen` matches of a pilot that looked beyond the rules, those that the rules lose."""
    seen: float
    saw_all: bool
    """Whether those were looked for among all pairs. If not, the loss is a lower bound."""
    seconds_per_pair: float
    """A rough cost of counting in a large block, on one core."""


def run_pilot(engine: Engine, link_pass: Pass, a: File, b: File, limits: Limits, seed: int) -> PilotResult:
    of_a, of_b = sample_records(engine, [a, b], SAMPLE, seed)
    both = pa.concat_tables([of_a, of_b])
    link_pass = replace(link_pass, context=replace(link_pass.context, fields=learn_fields(link_pass.fields, both)))
    if link_pass.requirements.within_files:
        engine.progress.note("roles: " + ", ".join(f"{field.name} is {field.role}" for field in link_pass.fields))
    runner = _PilotRunner(engine, link_pass, (a, b), (of_a, of_b), seed)
    rules = tuple(Rule(tuple(_settled(key, link_pass, both) for key in rule.keys)) for rule in link_pass.rules)
    limits = limits.model_copy(update={"all_pairs": limits.all_pairs / (1 + runner.text_cost / _USUAL_PAIR)})
    if not rules and runner.pairs([Rule(link_pass.within)]) <= limits.all_pairs:
        rules = (Rule(link_pass.within),)
    if rules == (ALL_PAIRS,) and not link_pass.apart:
        fit, pilot, _ = runner.fit(link_pass.model, ALL_PAIRS, rules)
        return PilotResult(replace(link_pass, rules=rules), fit, pilot, 0.0, 0.0, True, runner.cost_per_pair * 1e-9)

    # What blocking loses is judged by the default model, since the papers' take relatives for matches.
    judge = link_pass.model if link_pass.requirements.within_files else default_model()
    fit, pilot, saw_all = runner.fit(judge, ALL_PAIRS, rules)
    matches, hidden = runner.matches(fit, pilot), 0.0
    if not rules:
        rules, hidden = _choose(link_pass, matches, runner.estimator, limits)
        engine.progress.note("blocking chosen: " + "; ".join(map(str, rules)))
    if link_pass.requirements.scope == "block":
        fit, pilot, _ = runner.fit(link_pass.model, rules[0], rules)
    elif judge is not link_pass.model:
        fit = link_pass.model.fit(link_pass.context, pilot, ())
    lost, seen = matches.lost(rules, link_pass.apart) + hidden, float(matches.probability.sum())
    return PilotResult(
        replace(link_pass, rules=rules), fit, pilot, min(lost, seen), seen, saw_all, runner.cost_per_pair * 1e-9
    )


def _settled(key: Key, link_pass: Pass, sample: pa.Table) -> Key:
    """With what it takes from the files: the ranges of `kmeans`, or the weights of a sketch."""
    if key.options.sketch:
        return Key.bind(key.options, link_pass.fields, link_pass.context.default)
    if not key.options.kmeans:
        return key
    ranges = alphabetical_ranges(key.input.of(sample), key.options.kmeans) or ("\U0010ffff",)
    return replace(key, options=key.options.model_copy(update={"kmeans": None, "ranges": ranges}))


def _choose(
    link_pass: Pass, matches: auto.Matches, estimator: auto.PairEstimator, limits: Limits
) -> tuple[tuple[Rule, ...], float]:
    findable = matches.only(
        matches.likely & matches.met([Rule(link_pass.within)])[0] & ~matches.met(link_pass.apart).any(axis=0)
    )
    candidates = auto.candidate_rules(link_pass.fields, findable, link_pass.within)
    choose = auto.choose_rules if link_pass.requirements.scope == "file" else auto.choose_one_rule
    max_pairs = min(max(limits.all_pairs, 1000.0 * estimator.records), limits.pairs)
    rules, hidden = choose(candidates, findable, estimator, limits.blocking_loss, max_pairs)
    return tuple(rules), hidden


class _PilotRunner:
    """Holds the samples, and grows the pilot until it has enough matches or has spent its budget."""

    def __init__(
        self, engine: Engine, link_pass: Pass, files: tuple[File, File], samples: tuple[pa.Table, pa.Table], seed: int
    ) -> None:
        self._engine, self._pass, self._seed = engine, link_pass, seed
        (self._a, self._b), (self._of_a, self._of_b) = files, samples
        numbers = [column(sample, NUMBER) for sample in samples]
        self.estimator = auto.PairEstimator(*samples, self._a.count, self._b.count, numbers)

    def pairs(self, rules: Sequence[Rule]) -> float:
        return sum(self.estimator.pairs(rule) if rule.keys else self._a.count * self._b.count for rule in rules)

    @cached_property
    def _chance(self) -> Array:
        """(L,) u, from random pairs of the samples."""
        layout, rng = self._pass.layout, np.random.default_rng(self._seed)
        in_b = np.sort(rng.integers(len(self._of_b), size=min(len(self._of_a) * len(self._of_b), 200_000)))
        in_a = rng.integers(len(self._of_a), size=len(in_b))
        other = column(self._of_a, NUMBER)[in_a] != column(self._of_b, NUMBER)[in_b]
        patterns = PairScorer(self._pass.fields, self._of_a, self._of_b).patterns(in_a[other], in_b[other])
        return layout.normalise(np.bincount(layout.levels(patterns).ravel(), minlength=layout.width + 1)[:-1] + 0.1)

    @cached_property
    def text_cost(self) -> float:
        """Nanoseconds for each pair, in the fields that cannot pass over most pairs."""
        some = self._of_a.slice(0, MIN_PROBES)
        return sum(field.comparator.nanoseconds_per_pair(field.encode(some).values) for field in self._pass.fields)

    @cached_property
    def cost_per_pair(self) -> float:
        agreement = 1 - self._chance[self._pass.layout.lasts]
        scored = np.array([field.inputs[0].kind == "text" for field in self._pass.fields])
        return float(
            _PAIR
            + _TOUCH * min(agreement[agreement < 0.1].sum() + 0.1 * agreement.max(), 1)
            + _SCORE * agreement[scored].sum()
            + self.text_cost
        )

    def _budget(self, rules: Sequence[Rule]) -> float:
        """About what the main run will cost."""
        return max(_MIN_BUDGET, self.pairs(rules) * self.cost_per_pair, (self._a.count + self._b.count) * _RECORD)

    def fit(self, model: Model, scope: Rule, rules: tuple[Rule, ...]) -> tuple[Fit, Pilot, bool]:
        """The fit to the pairs of `scope`, and whether the sample could be compared with all of them.

        If not, matches are looked for on cheap keys, and u comes from a share of the other pairs.
        """
        a, b, budget = self._a, self._b, self._budget(rules)
        probe = PilotSample(self._of_b, a.source, a.count, scope, self._pass.apart if scope.keys else ())
        # A shard holds too little of a block for the distinct values to save much.
        cost = max(self.pairs([scope]) / b.count, 1) * (
            max(_PAIR_ALONE, self.cost_per_pair * 8) if scope.keys else self.cost_per_pair
        )
        affordable = int(min(budget / cost, MAX_PROBES, b.count))
        if affordable >= min(MIN_PROBES * (4 if scope.keys else 1), b.count):
            fit, pilot = self._grow(model, probe, affordable)
            if fit.matches >= FEW_MATCHES or len(pilot.n_a) == b.count:
                return fit, pilot, True
        cheap = auto.cheap_rules(self._pass.fields, scope, rules, self.estimator, CHEAP_PAIRS * b.count)
        affordable = int(np.clip(budget / max(self.pairs(cheap) / b.count * _PAIR_ALONE, 1), MIN_PROBES, MAX_PROBES))
        rest = min(_MIN_BUDGET / 20 / (FIRST_PROBES * cost), 0.5) if cheap else 1.0
        return *self._grow(model, replace(probe, rules=cheap, rest=rest), affordable if cheap else FEW_MATCHES), False

    def _grow(self, model: Model, probe: PilotSample, most: int) -> tuple[Fit, Pilot]:
        link_pass, most = self._pass, min(most, self._b.count)
        guess = Classes.single(initial_m(link_pass.layout)), Classes.single(self._chance)
        pruning_rule = PruningRule(*guess, floor=FLOOR, max_ids=2, seed=self._seed)
        size, within = min(FIRST_PROBES, most), list[Pilot]()
        while True:
            if size > len(self._of_b):
                self._of_b = sample_records(self._engine, [self._b], size, self._seed)[0]
            probes = [replace(probe, sample=self._of_b.slice(0, size))]
            if model.requirements(link_pass.context.links).within_files and not (within or link_pass.context.one_file):
                for sample, file in ((self._of_a, self._a), (self._of_b, self._b)):
                    some, rest = (
                        sample.slice(0, max(size // 2, MIN_PROBES)),
                        min(probe.rest * self._a.count / file.count, 1),
                    )
                    probes.append(
                        replace(
                            probe,
                            sample=some,
                            source=file.source,
                            count=file.count,
                            rest=1.0 if probe.rest == 1 else rest,
                        )
                    )
            pilot, *inside = count_pilots(self._engine, link_pass.fields, pruning_rule, [self._a, self._b], probes)
            within += inside
            with self._engine.step("pilot"):
                fit = model.fit(link_pass.context, pilot, within)
            if fit.matches >= ENOUGH_MATCHES or size * 1.2 > most:
                return fit, pilot
            larger = int(min(size * 1.5 * ENOUGH_MATCHES / max(fit.matches, 1), most))
            probe, size = replace(probe, rest=probe.rest * (size / larger) ** 0.5) if probe.rest < 1 else probe, larger

    def matches(self, fit: Fit, pilot: Pilot) -> auto.Matches:
        probability = cell_matches(pilot, fit, self._pass.context.links == "many-to-many")
        rows, probability = pilot.cells.firsts[probability > 0.01], probability[probability > 0.01]
        a = fetch_records(self._engine, self._a, pilot.cells.a[rows])
        return auto.Matches(
            a, self._of_b.take(pilot.cells.b[rows]), probability, probability > pilot.cells.pairs[rows] / 2
        )
