"""The pilot: a pooled fit on a sample of B, the rules that `auto` chooses, and what any rules lose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from sparklink.blocking import auto
from sparklink.blocking.ranks import alphabetical_ranges
from sparklink.blocking.rules import Key, Rule
from sparklink.compare.cells import Sieve
from sparklink.compare.fields import PairScorer
from sparklink.compare.patterns import Classes
from sparklink.engines.base import Engine
from sparklink.engines.parcels import column
from sparklink.models.base import Model
from sparklink.models.em import guessed_m, likely_matches
from sparklink.models.pack import Fit, Pilot
from sparklink.models.registry import default_model
from sparklink.pipeline.files import NUMBER, File, fetch_records, sample_records
from sparklink.pipeline.pilot_counts import Probe, count_pilots
from sparklink.segments import Array
from sparklink.spec.job import Limits
from sparklink.spec.passes import Pass

SAMPLE = 40_000
"""Records of each file that the driver holds."""

FIRST_PROBES, FEWEST_PROBES, MOST_PROBES = 5000, 1500, 200_000
ENOUGH_MATCHES, FEW_MATCHES = 1500, 200
FLOOR = 3e-6
"""The odds, under the guessed m, below which the pilot drops a cell."""

# Rough costs, in nanoseconds. They are constants so that a plan depends on the data alone.
_PAIR, _TOUCH, _SCORE, _RECORD, _LEAST_BUDGET = 0.3, 5.0, 60.0, 2e4, 6e9


@dataclass(frozen=True)
class Piloted:
    rules: tuple[Rule, ...]
    fit: Fit
    pilot: Pilot
    """What `fit` was fitted on."""
    matches: auto.Matches | None
    """Likely matches, whether or not the rules find them; None if the rules lose nothing."""
    saw_all: bool
    """Whether those were looked for among all pairs. If not, the loss is a lower bound."""
    seconds_per_pair: float
    """A rough cost of counting in a large block, on one core."""


def run_pilot(engine: Engine, one: Pass, a: File, b: File, limits: Limits, seed: int) -> Piloted:
    scout = _Scout(engine, one, a, b, seed)
    rules = tuple(Rule(tuple(map(scout.with_ranges, rule.keys))) for rule in one.rules)
    if not rules and scout.pairs([Rule(one.within)]) <= limits.all_pairs:
        rules = (Rule(one.within),)
    if rules == (Rule(),) and not one.apart:
        fit, pilot, _ = scout.fit_on_all_pairs(one.model, rules)
        return Piloted(rules, fit, pilot, None, True, scout.cost_per_pair * 1e-9)

    # What blocking loses is judged by the default model, since the papers' take relatives for matches.
    judge = one.model if one.needs.within_files else default_model()
    fit, pilot, saw_all = scout.fit_on_all_pairs(judge, rules)
    matches = scout.matches(fit, pilot)
    if not rules:
        rules = _choose(one, matches, scout.estimator, limits)
        engine.progress.note("blocking chosen: " + "; ".join(map(str, rules)))
    if one.needs.scope == "block":
        fit, pilot = scout.fit_in_blocks(rules)
    elif judge is not one.model:
        fit = one.model.fit(one.setting, pilot, ())
    return Piloted(rules, fit, pilot, matches, saw_all, scout.cost_per_pair * 1e-9)


def _choose(one: Pass, matches: auto.Matches, estimator: auto.PairEstimator, limits: Limits) -> tuple[Rule, ...]:
    findable = matches.only(matches.met([Rule(one.within)])[0] & ~matches.met(one.apart).any(axis=0))
    candidates = auto.candidate_rules(one.fields, findable, one.within)
    choose = auto.choose_rules if one.needs.scope == "file" else auto.choose_one_rule
    most_pairs = min(max(limits.all_pairs, 1000.0 * estimator.records), limits.pairs)
    return tuple(choose(candidates, findable, estimator, limits.blocking_loss, most_pairs))


class _Scout:
    """Holds the samples, and grows the pilot until it has enough matches or has spent its budget."""

    def __init__(self, engine: Engine, one: Pass, a: File, b: File, seed: int) -> None:
        self._engine, self._one, self._a, self._b, self._seed = engine, one, a, b, seed
        self._of_a, self._of_b = sample_records(engine, [a, b], SAMPLE, seed)
        self.estimator = auto.PairEstimator(self._of_a, self._of_b, a.count, b.count)

    def with_ranges(self, key: Key) -> Key:
        if not key.options.kmeans:
            return key
        values = pa.concat_arrays([key.input.of(self._of_a), key.input.of(self._of_b)])
        ranges = alphabetical_ranges(values, key.options.kmeans) or ("\U0010ffff",)
        return replace(key, options=key.options.model_copy(update={"kmeans": None, "ranges": ranges}))

    def pairs(self, rules: Sequence[Rule]) -> float:
        return sum(self.estimator.pairs(rule) if rule.keys else self._a.count * self._b.count for rule in rules)

    @cached_property
    def _chance(self) -> Array:
        """(L,) u, from random pairs of the samples."""
        layout, rng = self._one.layout, np.random.default_rng(self._seed)
        in_b = np.sort(rng.integers(len(self._of_b), size=min(len(self._of_a) * len(self._of_b), 200_000)))
        in_a = rng.integers(len(self._of_a), size=len(in_b))
        other = column(self._of_a, NUMBER)[in_a] != column(self._of_b, NUMBER)[in_b]
        patterns = PairScorer(self._one.fields, self._of_a, self._of_b).patterns(in_a[other], in_b[other])
        return layout.normalise(np.bincount(layout.levels(patterns).ravel(), minlength=layout.width + 1)[:-1] + 0.1)

    @cached_property
    def cost_per_pair(self) -> float:
        agreement = 1 - self._chance[self._one.layout.lasts]
        scored = np.array([field.inputs[0].kind == "text" for field in self._one.fields])
        return float(
            _PAIR
            + _TOUCH * min(agreement[agreement < 0.1].sum() + 0.1 * agreement.max(), 1)
            + _SCORE * agreement[scored].sum()
        )

    def fit_on_all_pairs(self, model: Model, rules: tuple[Rule, ...]) -> tuple[Fit, Pilot, bool]:
        """The fit of all pairs, and whether the pilot could afford to compare its sample with everything."""
        a, b = self._a, self._b
        budget = max(_LEAST_BUDGET, self.pairs(rules) * self.cost_per_pair, (a.count + b.count) * _RECORD)
        affordable = int(min(budget / (a.count * self.cost_per_pair), MOST_PROBES, b.count))
        if affordable >= min(FEWEST_PROBES, b.count):
            fit, pilot = self._grow(model, Probe(self._of_b, a), affordable)
            if fit.matches >= FEW_MATCHES or len(pilot.n_a) == b.count:
                return fit, pilot, True
        keys = auto.cheap_rules(self._one.fields, self.estimator, 500.0 * b.count)
        cheap = tuple(dict.fromkeys([*(rule for rule in rules if rule.keys), *keys]))
        affordable = int(np.clip(budget / max(self.pairs(cheap) / b.count * _SCORE, 1), FEWEST_PROBES, MOST_PROBES))
        rest = min(_LEAST_BUDGET / 6 / (FIRST_PROBES * self.cost_per_pair * a.count), 1)
        return *self._grow(model, Probe(self._of_b, a, cheap, rest=rest), affordable), False

    def fit_in_blocks(self, rules: tuple[Rule, ...]) -> tuple[Fit, Pilot]:
        probe = Probe(self._of_b, self._a, rules, self._one.apart, in_blocks=True)
        return self._grow(self._one.model, probe, MOST_PROBES)

    def _grow(self, model: Model, probe: Probe, most: int) -> tuple[Fit, Pilot]:
        one, most = self._one, min(most, self._b.count)
        sieve = Sieve(
            Classes.single(guessed_m(one.layout)), Classes.single(self._chance), 1.0, FLOOR, most_ids=2, seed=self._seed
        )
        size, within = min(FIRST_PROBES, most), list[Pilot]()
        while True:
            if size > len(self._of_b):
                self._of_b = sample_records(self._engine, [self._b], size, self._seed)[0]
            rest = probe.rest * min(FIRST_PROBES / size, 1)
            probes = [replace(probe, sample=self._of_b.slice(0, size), rest=rest)]
            if model.needs(one.setting.links).within_files and not within:
                probes += self._within(probe, size)
            pilot, *inside = count_pilots(self._engine, one.fields, sieve, probes)
            within += inside
            with self._engine.step("pilot"):
                fit = model.fit(one.setting, pilot, within)
            if fit.matches >= ENOUGH_MATCHES or size * 1.2 > most > size or size == most:
                return fit, pilot
            size = int(min(size * 1.5 * ENOUGH_MATCHES / max(fit.matches, 1), most))

    def _within(self, probe: Probe, size: int) -> list[Probe]:
        sides = (self._of_a, self._a), (self._of_b, self._b)
        shares = [min(probe.rest * self._a.count / file.count, 1) for _, file in sides]
        return [
            replace(probe, sample=sample.slice(0, size), file=file, rest=rest)
            for (sample, file), rest in zip(sides, shares, strict=True)
        ]

    def matches(self, fit: Fit, pilot: Pilot) -> auto.Matches:
        rows, probability = likely_matches(pilot, fit)
        a = fetch_records(self._engine, self._a, pilot.cells.a[rows])
        return auto.Matches(a, self._of_b.take(pilot.cells.b[rows]), probability)
