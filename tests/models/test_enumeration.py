"""Each sampler's marginals against a sum over every matching, with the parameters integrated over their prior."""

from itertools import product
from math import factorial

import numpy as np
import pytest
from scipy.special import beta

from sparklink.compare.patterns import Classes, Layout
from sparklink.models.core.data import Fit
from tests import priors
from tests.packs import infer, naming_one_of_each_cell, pack_of, plain_fit, pruning_the_hopeless

SIZES, DRAWS, COPIES = (3, 2), 200_000, 40
LEVELS = np.array(
    [
        [[0, 0], [0, 0], [2, 1], [1, 1]],
        [[0, 0], [1, 2], [2, 1], [2, 0]],
        [[0, 1], [2, 1], [3, 0], [2, 1]],
    ]
)
SAMPLING = {"iterations": 1600, "burn_in": 200}
SPREAD = {"theta_sd": 0.5, "tau": 1.5, "tau_sd": 0.5}
M_PRIOR, U_PRIOR = np.array([4.0, 2, 1, 4, 1]), np.array([1.0, 2, 4, 2, 3])
PRIORS = {"m": {"f0": [4, 2, 1], "f1": [4, 1]}, "u": {"f0": [1, 2, 4], "f1": [2, 3]}}


def marginals(levels, m, u, prior_of_matching):
    """`m` and `u` are (draws, n_b, n_a) densities; `prior_of_matching` takes each record's link, or -1."""
    n_b, n_a, _ = levels.shape
    base, ratio, sums, total = u.prod(axis=(1, 2)), m / u, np.zeros((n_b, n_a + 1)), 0.0
    for z in map(np.array, product(range(-1, n_a), repeat=n_b)):
        if prior := prior_of_matching(z):
            weight = prior * (base * ratio[:, z >= 0, z[z >= 0]].prod(axis=1)).mean()
            sums[np.arange(n_b), z] += weight
            total += weight
    return sums[:, :-1] / total


def bipartite(n_a, groups=None, counts=(1, 1)):
    def prior(z):
        links, larger = z[z >= 0], max(n_a, len(z))
        if len(set(links)) < len(links):
            return 0
        sides = (
            [(z[groups == g] >= 0, (groups == g).sum()) for g in set(groups)]
            if groups is not None
            else [(z >= 0, min(n_a, len(z)))]
        )
        return factorial(larger - len(links)) * np.prod(
            [beta(counts[0] + s.sum(), counts[1] + n - s.sum()) for s, n in sides]
        )

    return prior


def sampled(model, levels=LEVELS, **more):
    """Independent copies of the problem, run as one pack, stand for many chains."""
    posterior = infer(model | SAMPLING, SIZES, np.tile(levels, (COPIES, 1, 1, 1)), **more)
    return posterior.probability.reshape(COPIES, *levels.shape[:2]).mean(axis=0)


def densities(rng, levels=LEVELS, m_draws=DRAWS, u_draws=DRAWS):
    m, u = priors.dirichlet(M_PRIOR, SIZES, m_draws, rng), priors.dirichlet(U_PRIOR, SIZES, u_draws, rng)
    return priors.density(m, SIZES, levels), priors.density(u, SIZES, levels)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def test_fabl(rng):
    expected = marginals(
        LEVELS, *densities(rng), lambda z: beta(2 + (z >= 0).sum(), 3 + (z < 0).sum()) / 4 ** (z >= 0).sum()
    )
    np.testing.assert_allclose(
        sampled({"name": "fabl", "priors": PRIORS | {"match_rate": [2, 3]}}), expected, atol=0.01
    )


@pytest.mark.parametrize("levels", [LEVELS, LEVELS.transpose(1, 0, 2)], ids=["A larger", "B larger"])
def test_brl(rng, levels):
    expected = marginals(levels, *densities(rng, levels), bipartite(levels.shape[1]))
    np.testing.assert_allclose(sampled({"name": "brl", "priors": PRIORS}, levels), expected, atol=0.01)


def test_stringham_with_a_u_for_each_record(rng):
    expected = marginals(LEVELS, *densities(rng, u_draws=(DRAWS, 3)), bipartite(4))
    np.testing.assert_allclose(sampled({"name": "stringham", "shrinkage": 0, "priors": PRIORS}), expected, atol=0.01)


@pytest.mark.parametrize("own_m", [False, True])
def test_stringham_with_subgroups(rng, own_m):
    groups = np.array([0, 0, 1])
    m = priors.dirichlet(M_PRIOR, SIZES, (DRAWS, 2), rng)[:, groups * own_m]
    u = priors.dirichlet(U_PRIOR, SIZES, (DRAWS, 2), rng)[:, groups]
    expected = marginals(
        LEVELS, priors.density(m, SIZES, LEVELS), priors.density(u, SIZES, LEVELS), bipartite(4, groups)
    )
    model = {"name": "stringham", "subgroups": "g", "subgroup_m": own_m, "priors": PRIORS}
    np.testing.assert_allclose(sampled(model, subgroup=groups), expected, atol=0.01)


def larsen_densities(rng):
    fit = plain_fit(Layout(SIZES))
    m, u = (priors.hierarchical(one.pooled, SIZES, SPREAD, DRAWS, rng) for one in (fit.m, fit.u))
    return [priors.density(one, SIZES, LEVELS) for one in priors.ordered(m, u, SIZES)]


def pair_marginals(m, u, rate):
    rate = rate[: len(m), None, None]
    either = rate * m[: len(rate)] + (1 - rate) * u[: len(rate)]
    return np.average(rate * m[: len(rate)] / either, axis=0, weights=either.prod(axis=(1, 2)))


def test_larsen_one_to_one(rng):
    expected = marginals(LEVELS, *larsen_densities(rng), bipartite(4, counts=(4, 1)))
    model = {"name": "larsen", "hyperpriors": {"m": SPREAD, "u": SPREAD}, "priors": {"match_rate": [4, 1]}}
    np.testing.assert_allclose(sampled(model), expected, atol=0.012)


@pytest.mark.parametrize(("given", "centre"), [({}, 0.125), ({"match_rate": [1, 9]}, 0.025)])
def test_larsen_hierarchical(rng, given, centre):
    rate = priors.hierarchical(np.array([centre, 1 - centre]), (2,), SPREAD, DRAWS, rng)[:, 0]
    expected = pair_marginals(*larsen_densities(rng), rate[rate <= 1 / 4])
    model = {
        "name": "larsen",
        "variant": "hierarchical",
        "priors": given,
        "hyperpriors": dict.fromkeys(["m", "u", "match_rate"], SPREAD),
    }
    np.testing.assert_allclose(sampled(model), expected, atol=0.012)


def test_larsen_pairs(rng):
    m, u = priors.ordered(*(priors.dirichlet(counts, SIZES, DRAWS, rng) for counts in (M_PRIOR, U_PRIOR)), SIZES)
    expected = pair_marginals(
        priors.density(m, SIZES, LEVELS), priors.density(u, SIZES, LEVELS), rng.uniform(0, 1 / 4, DRAWS)
    )
    posterior = infer({"name": "larsen", "variant": "pairs", "priors": PRIORS, "iterations": 4000}, SIZES, LEVELS[None])
    np.testing.assert_allclose(posterior.probability.reshape(3, 4), expected, atol=0.03)


@pytest.mark.parametrize("matches", [0.0, 2.0])
def test_mixture(rng, matches):
    """The pooled fit counts for its matches in the other blocks, and ten more; each class has one more again."""
    classes = Classes(np.array([0.7, 0.3]), np.array([[0.8, 0.1, 0.1, 0.9, 0.1], [0.2, 0.6, 0.2, 0.3, 0.7]]))
    fit, elsewhere = Fit(classes, plain_fit(Layout(SIZES)).u, 0.2, matches), matches * (1 - 1 / COPIES)
    counts, rate_counts = classes.shares * (10 + elsewhere) + 1, (1 + elsewhere, 1 + elsewhere / 0.2 * 0.8)
    shares = rng.dirichlet(counts, DRAWS)
    each = [
        priors.density(priors.dirichlet(n * levels, SIZES, DRAWS, rng), SIZES, LEVELS)
        for n, levels in zip(counts, classes.levels, strict=True)
    ]
    m = shares[:, 0, None, None] * each[0] + shares[:, 1, None, None] * each[1]
    u = np.broadcast_to(priors.density(fit.u.levels, SIZES, LEVELS), m.shape)
    expected = marginals(LEVELS, m, u, bipartite(4, counts=rate_counts))
    np.testing.assert_allclose(sampled({"name": "mixture"}, fit=fit), expected, atol=0.01)


@pytest.mark.parametrize(
    ("name", "shortcut", "tolerance"),
    [
        ("fabl", naming_one_of_each_cell, 0.01),
        ("brl", naming_one_of_each_cell, 0.17),
        ("fabl", pruning_the_hopeless, 0.03),
        ("brl", pruning_the_hopeless, 0.05),
    ],
)
def test_the_shortcuts_stay_near_the_exact_answer(rng, name, shortcut, tolerance):
    """SEI is exact for fabl. Under brl this is its worst case: the one id that is dropped is another record's best."""
    prior = bipartite(4) if name == "brl" else lambda z: beta(1 + sum(z >= 0), 1 + sum(z < 0)) / 4 ** sum(z >= 0)
    expected = marginals(LEVELS, *densities(rng), prior)
    levels, layout = np.tile(LEVELS, (COPIES, 1, 1, 1)), Layout(SIZES)
    pack = shortcut(pack_of(layout, levels, plain_fit(layout)))
    assert len(pack.cells) < levels[..., 0].size
    found = infer({"name": name, "priors": PRIORS} | SAMPLING, SIZES, levels, pack=pack).probability
    b, a = (ends.reshape(COPIES, -1)[0] for ends in (pack.cells.b, pack.cells.a))
    np.testing.assert_allclose(found.reshape(COPIES, -1).mean(axis=0), expected[b, a], atol=tolerance)


def test_contested_links_do_not_stick():
    """Weights so strong that no record ever lets go of its link of its own accord."""
    sizes, strong = (3,), 1e12
    levels = np.array([[0, 1, 2], [1, 1, 2], [0, 2, 2]])[..., None]
    m, u = np.array([0.6, 0.4, 1e-12]), np.array([1e-9, 2e-9, 1.0])
    model = {
        "name": "brl",
        "priors": {"m": {"f0": list(m * strong)}, "u": {"f0": list(u * strong)}},
        "iterations": 1000,
    }
    expected = marginals(levels, m[levels[None, ..., 0]], u[levels[None, ..., 0]], bipartite(3))
    posterior = infer(model, sizes, np.tile(levels, (COPIES, 1, 1, 1)))
    assert np.abs(posterior.probability.reshape(COPIES, 3, 3) - expected).max() < 0.15
    np.testing.assert_allclose(posterior.probability.reshape(COPIES, 3, 3).mean(axis=0), expected, atol=0.015)


def test_a_crowded_chain_stays_one_to_one():
    levels = np.random.default_rng(0).integers(2, size=(1, 40, 40, 2))
    strong = {"m": {"f0": [1e6, 1, 1], "f1": [1e6, 1]}, "match_rate": [1e4, 1]}
    draws = infer({"name": "brl", "priors": strong, "iterations": 330, "draws": 297}, SIZES, levels).draws
    assert min(map(len, draws)) > 30
    assert all(len(set(rows % 40)) == len(set(rows // 40)) == len(rows) for rows in draws)
