"""A correction of the model's odds, learnt from a few answers about pairs.

A model is often surer than it has any right to be, so answers act on a *compressed* scale, h(L) = c·asinh(L ÷ c), on
which log odds of 15 and of 50 are not far apart. A pair with log odds L and pattern γ is answered yes with probability

    ε + (1 − 2ε)·expit(h(L) + f(γ)),      f(γ) = w₀ + Σ_fields Σ_levels w·(±½, as γ is at least that close or not)

with one more weight for each field that is missing. The weights are normal about 0, under one of several priors: the
model is right; it is somewhat wrong everywhere; or it is far wrong in one field. The answers weigh these by Laplace's
approximation of their likelihood, and while the first is the likeliest nothing changes. The corrected log odds are
h⁻¹(h(L) + f(γ)), which keeps rivals with one pattern in their order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit, softmax

from sparklink.compare.patterns import Layout
from sparklink.models.core.em_loop import run_em
from sparklink.segments import Array, numbered

COMPRESSION = 2.0
"""c. Log odds of 5, 15 and 50 become 3.3, 5.4 and 7.8."""
WRONG_ANSWERS = 0.03
"""ε. With it, no single answer can outweigh the rest."""
WIDTHS = (0.5, 1.0, 2.0)
"""The standard deviations of a weight, if the model is somewhat wrong in every field."""
ONE_FIELD_WIDTH = 4.0
"""That of one field's weights, if the model is wrong in that field alone."""
STEP_SHRINKAGE = 0.25
"""The power of a field's number of steps by which each is shortened: halfway, in logs, to a fixed total variance."""
RIGHT_AS_IT_IS = 0.8
"""The prior probability that no correction is needed."""
MAX_STEPS, TOLERANCE = 200, 1e-5
"""Of the search for the likeliest weights."""
LARGEST_LOG_ODDS = 200.0
SURE = 0.999
"""Beyond this a sampler's probability says less than the pair's own odds do."""


def compressed(log_odds: Array) -> Array:
    return COMPRESSION * np.arcsinh(log_odds / COMPRESSION)


def shifted(log_odds: Array, shift: Array) -> Array:
    """Log odds after a shift on the compressed scale."""
    return np.clip(
        COMPRESSION * np.sinh((compressed(log_odds) + shift) / COMPRESSION), -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS
    )


def log_odds_of(alone: Array, probability: Array, pairwise: bool) -> Array:
    """L: a pair's log odds `alone`, or where it has rivals, those of its probability."""
    if pairwise:
        return alone
    among_rivals = logit(np.clip(probability, 1 - SURE, SURE))
    is_plain = ((probability >= SURE) & (alone > among_rivals)) | ((probability <= 1 - SURE) & (alone < among_rivals))
    return np.where(is_plain, alone, among_rivals)


def log_match_rate(matches: float, n_a: int, n_b: int, links: str) -> float:
    """A pair's prior log odds, plus log n_A. In one file, `matches` counts each pair in both orders."""
    if links == "many-to-many":
        return float(np.log((matches + 1) / n_b))
    rate = min((matches + 1) / (n_b + 2), 1 - 1 / (n_b + 2))
    free = max(1 - matches / n_a, 1 / (n_a + 2)) if links == "one-to-one" else 1
    return float(np.log(rate / (1 - rate) / free))


def features(layout: Layout, patterns: Array) -> Array:
    """(pairs, 1 + L) A constant, and for each field its steps from level to level and then whether it is missing.

    The steps of a field with many levels are shorter, so that it does not count for many fields.
    """
    digit = layout.digits(patterns)[:, layout.field_of]
    level, size = np.arange(layout.width) - layout.starts[layout.field_of], np.array(layout.sizes)[layout.field_of]
    steps = np.where(digit == size, 0, (digit <= level) - 0.5) / np.maximum(size - 1, 1) ** STEP_SHRINKAGE
    return np.column_stack([np.ones(len(patterns)), np.where(level == size - 1, (digit == size) / 2, steps)])


@dataclass(frozen=True)
class Answers:
    """All that is kept of them. It holds no id and no value."""

    pair: Array
    """A hash of the two records' files and ids."""
    pattern: Array
    log_odds: Array
    """L, before any correction."""
    is_match: Array

    @staticmethod
    def nothing() -> "Answers":
        return Answers(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool))

    def then(self, later: "Answers") -> "Answers":
        """A later answer about a pair takes the earlier one's place."""
        kept = ~np.isin(self.pair, later.pair)
        both = zip(vars(self).values(), vars(later).values(), strict=True)
        return Answers(*(np.append(old[kept], new) for old, new in both))


@dataclass(frozen=True)
class Laplace:
    """The posterior of the weights under one prior."""

    mean: Array
    covariance: Array
    log_evidence: float

    @staticmethod
    def of(layout: Layout, answers: Answers, covariance: Array) -> "Laplace":
        x, offset, sign = features(layout, answers.pattern), compressed(answers.log_odds), 2.0 * answers.is_match - 1
        prior = np.linalg.inv(covariance)

        def em_step(slip: float, weights: Array) -> Array:
            """Each answer counts by the chance that it is no slip."""
            agreeing = expit(sign * (offset + x @ weights))
            meant = (1 - 2 * slip) * agreeing / (slip + (1 - 2 * slip) * agreeing)
            gradient = x.T @ (meant * sign * (1 - agreeing)) - prior @ weights
            # The curvature of Jaakkola and Jordan's bound, with which no step overshoots.
            size = np.maximum(np.abs(offset + x @ weights), 1e-6)
            return weights + np.linalg.solve(prior + (x.T * meant * np.tanh(size / 2) / (2 * size)) @ x, gradient)

        # Starting from no slips lets a group of answers that all contradict the model be heard.
        weights = np.zeros(x.shape[1])
        for slip in (1e-9, WRONG_ANSWERS):
            step = partial(em_step, slip)
            weights = run_em(weights, step, lambda x, y: np.abs(x - y).max(), max_iter=MAX_STEPS, tol=TOLERANCE).state
        chance = expit(offset + x @ weights)
        said = WRONG_ANSWERS + (1 - 2 * WRONG_ANSWERS) * chance
        information = prior + (x.T * ((1 - 2 * WRONG_ANSWERS) * chance * (1 - chance)) ** 2 / (said * (1 - said))) @ x
        occam = weights @ prior @ weights + np.linalg.slogdet(information @ covariance)[1]
        return Laplace(weights, np.linalg.inv(information), _likelihood(offset + x @ weights, answers) - occam / 2)


def _in_one_field(layout: Layout, field: int) -> Array:
    """A prior's covariance. The constant moves with the field's weights, so that its closest level stays as it is."""
    own = np.append(False, layout.field_of == field)
    moves = np.diag(np.where(own, ONE_FIELD_WIDTH, WIDTHS[0] / 2))
    moves[0, own] = -ONE_FIELD_WIDTH * features(layout, np.zeros(1, np.int64))[0, own]
    return moves @ moves.T


def _likelihood(log_odds: Array, answers: Answers) -> float:
    agreeing = expit(np.where(answers.is_match, log_odds, -log_odds))
    return float(np.log(WRONG_ANSWERS + (1 - 2 * WRONG_ANSWERS) * agreeing).sum())


@dataclass(frozen=True)
class Correction:
    layout: Layout
    weights: Array
    """Those of `features`; all 0 if the answers gave no reason to correct the model."""
    answers: Answers

    @staticmethod
    def learn(layout: Layout, answers: Answers) -> "Correction":
        as_it_is = max(_likelihood(each, answers) for each in (answers.log_odds, compressed(answers.log_odds)))
        logs, means = [np.log(RIGHT_AS_IT_IS) + as_it_is], [np.zeros(layout.width + 1)]
        everywhere = [width**2 * np.eye(layout.width + 1) for width in WIDTHS]
        for priors in (everywhere, [_in_one_field(layout, field) for field in range(len(layout.sizes))]):
            fits = [Laplace.of(layout, answers, prior) for prior in priors]
            logs += [np.log((1 - RIGHT_AS_IT_IS) / 2 / len(fits)) + fit.log_evidence for fit in fits]
            means += [fit.mean for fit in fits]
        shares = softmax(logs)
        return Correction(layout, shares @ np.array(means) * (shares[0] < 0.5), answers)

    def shift(self, patterns: Array) -> Array:
        """f of each."""
        number, first = numbered(patterns)
        return (features(self.layout, patterns[first]) @ self.weights)[number]

    def log_factor(self, patterns: Array, log_odds: Array) -> Array:
        """What it adds to each pair's log odds."""
        return shifted(log_odds, self.shift(patterns)) - log_odds

    def undone(self, patterns: Array, log_odds: Array) -> Array:
        """Corrected log odds, as they were before."""
        return shifted(log_odds, -self.shift(patterns))

    def as_json(self, names: Sequence[str]) -> dict[str, Any]:
        answers, by_field = self.answers, self.layout.by_field(self.weights[1:])
        levels = self.layout.digits(answers.pattern).tolist()
        rows = zip(answers.pair.tolist(), levels, answers.log_odds.tolist(), answers.is_match.tolist(), strict=True)
        return {
            "constant": float(self.weights[0]),
            "weights": {name: its.tolist() for name, its in zip(names, by_field, strict=True)},
            "fields": list(names),
            "answers": [
                {"pair": f"{pair:x}", "levels": its, "log_odds": odds, "match": match}
                for pair, its, odds, match in rows
            ],
        }

    @staticmethod
    def from_json(saved: dict[str, Any], names: Sequence[str]) -> "Correction":
        layout, rows = Layout(tuple(len(saved["weights"][name]) for name in names)), saved["answers"]
        levels = np.array([one["levels"] for one in rows], np.int64).reshape(-1, len(names))
        answers = Answers(
            np.array([int(one["pair"], 16) for one in rows], np.int64),
            levels[:, [saved["fields"].index(name) for name in names]] @ layout.strides,
            np.array([one["log_odds"] for one in rows], np.float64),
            np.array([one["match"] for one in rows], bool),
        )
        weights = np.concatenate([[saved["constant"]], *(saved["weights"][name] for name in names)])
        return Correction(layout, weights, answers)
