from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

from sparklink.compare.patterns import Classes, Layout, Totals
from sparklink.models.core import pilot_em
from sparklink.models.core.data import BlockFits
from sparklink.models.core.em_loop import run_em
from sparklink.models.core.troubles import TROUBLES, troubles
from sparklink.models.fellegi_sunter.em import WeightedPrior, fit_pairs
from sparklink.models.fellegi_sunter.log_linear import LogLinear
from sparklink.models.fellegi_sunter.pairs import PairCounts
from sparklink.models.mcmc.diagnostics import convergence
from sparklink.models.mixture.constraints import Constraints
from sparklink.models.mixture.pattern_table import PatternTable
from sparklink.models.mixture.within import WithinPairs
from sparklink.models.published import fabl_em
from tests import priors
from tests.packs import infer, pack_of, pass_for, plain_fit

SIZES = (3, 2, 2, 4)
LAYOUT = Layout(SIZES)
FIT = plain_fit(LAYOUT)


def levels_of(seed, blocks=3, n_b=20, n_a=30):
    is_match = np.broadcast_to(np.eye(n_b, n_a, dtype=bool) & (np.arange(n_a) % 2 == 0), (blocks, n_b, n_a))
    return priors.draw_levels(FIT.m.levels[None], FIT.u.levels[None], SIZES, is_match, np.random.default_rng(seed))


def never_falls(objectives):
    return len(objectives) > 3 and np.diff(objectives).min() > -1e-7 and objectives[-1] > objectives[0]


@pytest.mark.parametrize("seed", range(3))
def test_fabls_objective_never_falls(seed):
    one = pass_for(SIZES, {"name": "fabl", "method": "em"}, 90, 60)
    assert never_falls(
        fabl_em.maximise(*one.model.problem(one.context, pack_of(LAYOUT, levels_of(seed), FIT)), 0.5, 200, 1e-9)[2]
    )


@pytest.mark.parametrize(
    "more",
    [{}, {"log_linear": True}, {"rate_prior": WeightedPrior(0.02, 0.3), "movers": (3, WeightedPrior(0.2, 0.5))}],
    ids=str,
)
def test_fastlinks_objective_never_falls(more):
    counts = PairCounts.of(LAYOUT, pack_of(LAYOUT, levels_of(0), FIT).totals, 3)
    m, u = (np.tile(one.pooled, (3, 1)) for one in (FIT.m, FIT.u))
    assert never_falls(fit_pairs(counts, m, u, np.full(3, 0.1), 150, 1e-9, **more).objectives)


def expected_counts(density, total):
    patterns = np.array(list(product(*map(range, SIZES)))) @ LAYOUT.strides
    return patterns, total * np.exp(density.log_density(LAYOUT.indicators(patterns)))


def test_fastlink_recovers_the_parameters_and_gives_priors_their_weight():
    patterns, pairs = expected_counts(Classes(np.array([0.1, 0.9]), np.vstack([FIT.m.levels, FIT.u.levels])), 1e7)
    counts = PairCounts.of(LAYOUT, Totals(0 * patterns, patterns, pairs), 1)
    start = pilot_em.initial_m(LAYOUT)[None], LAYOUT.normalise(np.ones((1, LAYOUT.width))), np.array([0.3])
    plain = fit_pairs(counts, *start, 20_000, 1e-9).fits
    np.testing.assert_allclose([plain.m[0], plain.u[0]], [FIT.m.pooled, FIT.u.pooled], atol=1e-3)
    assert plain.match_rate[0] == pytest.approx(0.1, abs=1e-3)
    told = fit_pairs(
        counts, *start, 20_000, 1e-9, rate_prior=WeightedPrior(0.2, 0.75), movers=(1, WeightedPrior(0.5, 0.999))
    ).fits
    assert told.match_rate[0] == pytest.approx(0.75 * 0.2 + 0.25 * told.matches[0] / 1e7, rel=1e-4)
    assert told.m[0, LAYOUT.lasts[1]] == pytest.approx(0.5, abs=1e-3)


def test_the_log_linear_table_equals_a_poisson_regression():
    digits = np.array(list(product(*map(range, SIZES))))
    patterns, counts = digits @ LAYOUT.strides, np.random.default_rng(0).gamma(1, 1e6, len(digits))
    table = LogLinear(LAYOUT, patterns, FIT.u.pooled)
    for _ in range(100):
        table.step(counts)
    main = LAYOUT.indicators(patterns).toarray()
    design = (main[:, :, None] * main[:, None, :]).reshape(len(main), -1)
    best = minimize(
        lambda x: logsumexp(design @ x) - counts @ (design @ x) / counts.sum(), np.zeros(design.shape[1]), tol=1e-8
    ).x
    np.testing.assert_allclose(table.log_density(), design @ best - logsumexp(design @ best), atol=2e-3)


def test_relatives_and_duplicates_are_told_apart_by_the_distinguishing_fields():
    """The two are equally common, and agree in the other fields alike."""
    strangers = LAYOUT.normalise(np.array([1, 2, 300, 1, 200, 1, 100, 1, 2, 3, 200.0]))
    agreeing = LAYOUT.normalise(np.array([90, 8, 2, 95, 5, 90, 10, 80, 10, 5, 5.0]))
    traits = np.array([0, 0, -1, -1])
    relatives = np.where(traits[LAYOUT.field_of] >= 0, strangers, agreeing)
    truth = Classes(np.array([0.998, 0.001, 0.001]), np.vstack([strangers, relatives, agreeing]))
    patterns, expected = expected_counts(truth, 5e6)
    halves = np.random.default_rng(0).poisson([expected] * 2).astype(float)
    constraints = Constraints(LAYOUT, traits, ((),) * 4, names_are_texts=False)
    found = WithinPairs(constraints, PatternTable.of(LAYOUT, patterns), halves, 1000, learns_twins=False).fit(8, 16)
    assert found.is_match.tolist() == [False, True, False]
    assert found.match_share == pytest.approx(0.001, rel=0.03)
    np.testing.assert_allclose(found.m.pooled, agreeing, atol=0.02)
    like_relatives = LAYOUT.indicators(np.array([[2, 1, 0, 0]]) @ LAYOUT.strides)
    true_u = truth.only(np.array([True, True, False]))
    assert found.u.log_density(like_relatives) == pytest.approx(true_u.log_density(like_relatives), abs=0.03)


@pytest.mark.parametrize(
    "model", [{"name": "fabl"}, {"name": "brl"}, {"name": "fabl", "method": "em"}, {"name": "fastlink"}], ids=str
)
def test_no_probability_underflows(model):
    sizes = (2,) * 39
    levels = np.broadcast_to(1 - np.eye(30, 40, dtype=int)[None, :, :, None], (1, 30, 40, 39))
    tiny = {} if model["name"] == "fastlink" else {"priors": {"m": 1e-6, "u": 1e-6}, "iterations": 50}
    probability = infer(model | tiny, sizes, levels).probability.reshape(30, 40)
    assert (probability > 0).all()
    np.testing.assert_allclose(probability, np.eye(30, 40), atol=1e-6)


def test_diagnostics_of_an_autoregressive_chain():
    rng, rho = np.random.default_rng(0), 0.8
    trace = rng.standard_normal((4, 5000, 3))
    for t in range(1, 5000):
        trace[:, t] += rho * trace[:, t - 1]
    trace[0, :, 1] += 5
    trace[..., 2] = 7
    r_hat, effective = convergence(trace)
    assert r_hat[0] < 1.01 < 1.3 < r_hat[1]
    assert r_hat[2] == 1
    assert effective[0] == pytest.approx(20_000 * (1 - rho) / (1 + rho), rel=0.15)


def test_each_kind_of_trouble_is_told_apart():
    good, bad = LAYOUT.normalise(FIT.m.pooled**2), FIT.u.pooled
    m, u = np.array([good, good, bad, bad, good, good]), np.array([bad, bad, good, bad, bad, bad])
    matches, converged, unknown = np.array([50, 50, 50, 50, 1, 500]), np.arange(6) != 1, np.full(6, np.nan)
    found = troubles(
        LAYOUT, BlockFits(m, u, unknown, matches, converged, unknown, unknown), np.full(6, 50), np.full(6, 100)
    )
    assert [[TROUBLES[k] for k in np.flatnonzero(row)] for row in found] == [
        [],
        ["did not converge"],
        ["classes swapped"],
        ["classes collapsed"],
        ["classes collapsed"],
        ["too many matches"],
    ]


def test_fabls_em_gives_equation_9_at_its_own_estimates():
    levels = levels_of(0, blocks=1)
    found = infer({"name": "fabl", "method": "em"}, SIZES, levels)
    m, u = (priors.density(one, SIZES, levels[0])[0] for one in (found.blocks.m, found.blocks.u))
    odds = found.blocks.match_rate / 30 * m / u
    expected = odds / (odds.sum(axis=1, keepdims=True) + 1 - found.blocks.match_rate)
    np.testing.assert_allclose(found.probability.reshape(20, 30), expected)


def test_em_goes_on_until_every_group_has_converged():
    def run(max_iter):
        return run_em(np.ones(2), lambda x: x * [0.1, 0.9], lambda old, new: old - new, max_iter=max_iter, tol=1e-3)

    assert run(10).converged.tolist() == [True, False]
    assert run(1000).converged.all()
    assert run(1000).state[1] == pytest.approx(0.009, rel=0.1)
