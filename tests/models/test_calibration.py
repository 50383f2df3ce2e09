"""Simulation-based calibration: on data from its own prior, the truth's rank among a sampler's draws is uniform."""

import numpy as np
import pytest
from scipy.stats import chisquare

from sparklink.compare.patterns import Classes, Layout
from sparklink.models.core.data import Fit
from sparklink.models.mcmc import gibbs
from tests import priors
from tests.packs import infer, plain_fit

SIZES, N_A, N_B, BLOCKS = (3, 2, 2), 6, 4, 600
FIT = plain_fit(Layout(SIZES))
SPREAD = {"theta_sd": 0.5, "tau": 2.0, "tau_sd": 0.5}
HYPER = dict.fromkeys(["m", "u", "match_rate"], SPREAD)
COUNTS = {"m": 5 * FIT.m.pooled, "u": 5 * FIT.u.pooled}
PRIORS = {
    side: {f"f{k}": part.tolist() for k, part in enumerate(Layout(SIZES).by_field(counts))}
    for side, counts in COUNTS.items()
}


def matchings(rate, rng, one_to_one=True):
    targets = rng.permuted(np.tile(np.arange(N_A), (len(rate), 1)), axis=1)[:, :N_B]
    targets = targets if one_to_one else rng.integers(N_A, size=targets.shape)
    return (targets[..., None] == np.arange(N_A)) & (rng.random((len(rate), N_B, 1)) < rate[:, None, None])


def simulate(name, rng):
    """The model's settings and pooled fit, and for each block its true m, u, match rate and matches."""
    many, rate, fit = 8 * BLOCKS, rng.random(BLOCKS), FIT
    m, u = (priors.dirichlet(counts, SIZES, many, rng) for counts in COUNTS.values())
    model = {"name": name, "priors": PRIORS}
    if name == "stringham":
        model, u = model | {"shrinkage": 0}, priors.dirichlet(COUNTS["u"], SIZES, (BLOCKS, N_B), rng)
    elif name == "mixture":
        fit = Fit(Classes.single(FIT.m.pooled), FIT.u, 0.5, 0.0)
        model, m, u = (
            {"name": name},
            priors.dirichlet(11 * FIT.m.pooled, SIZES, many, rng),
            np.tile(FIT.u.pooled, (many, 1)),
        )
    elif name == "pairs":
        model, (m, u), rate = (
            {"name": "larsen", "variant": name, "priors": PRIORS},
            priors.ordered(m, u, SIZES),
            rate / N_A,
        )
    elif name in ("one-to-one", "hierarchical"):
        model = {"name": "larsen", "variant": name, "hyperpriors": HYPER, "priors": {"match_rate": [1, 1]}}
        m, u = priors.ordered(
            *(priors.hierarchical(one.pooled, SIZES, SPREAD, many, rng) for one in (FIT.m, FIT.u)), SIZES
        )
    if name == "hierarchical":
        rate = priors.hierarchical(np.array([0.5, N_A - 0.5]), (2,), SPREAD, many, rng)[:, 0]
        rate = rate[rate <= 1 / N_A][:BLOCKS]
    pairwise = name in ("pairs", "hierarchical")
    is_match = (
        rng.random((BLOCKS, N_B, N_A)) < rate[:, None, None] if pairwise else matchings(rate, rng, name != "fabl")
    )
    return model, fit, m[:BLOCKS], u[:BLOCKS], rate, is_match


@pytest.mark.parametrize("name", ["fabl", "brl", "stringham", "mixture", "one-to-one", "hierarchical", "pairs"])
def test_ranks_are_uniform(name, monkeypatch):
    rng, draws = np.random.default_rng(11), []
    model, fit, m, u, rate, is_match = simulate(name, rng)
    levels = priors.draw_levels(m[:, None], u if u.ndim == 3 else u[:, None], SIZES, is_match, rng)
    add = gibbs.Averages.add

    def watch(self, chain, draw, drawn, rates, links):
        draws.append(np.column_stack([np.exp(drawn.log_m[:, 0]), rates, links]))
        add(self, chain, draw, drawn, rates, links)

    monkeypatch.setattr(gibbs.Averages, "add", watch)
    truth = np.column_stack([m[:, 0], rate, is_match.sum(axis=(1, 2))])
    if name == "pairs":  # It pools all blocks, so each problem is a run of its own.
        for seed, one in enumerate(levels[:120]):
            infer(model | {"iterations": 65, "burn_in": 20}, SIZES, one[None], seed=seed)
        thinned, truth = np.reshape(draws, (120, 45, 3)).transpose(1, 0, 2)[4::5], truth[:120]
    else:
        infer(model | {"iterations": 650, "burn_in": 200}, SIZES, levels, fit)
        thinned = np.array(draws)[49::50]
    ranks = (thinned < truth).sum(axis=0) + rng.integers((thinned == truth).sum(axis=0) + 1)
    for quantity in ranks.T:
        assert chisquare(np.bincount(quantity, minlength=10)).pvalue > 0.001
