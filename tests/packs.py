"""Packs made straight from tables of levels, for testing the models without files."""

from dataclasses import replace

import numpy as np

from sparklink.compare.cells import Cells
from sparklink.compare.patterns import Classes, Totals
from sparklink.models.core.data import Fit, Pack
from sparklink.spec.loading import load_job
from sparklink.spec.passes import passes_of, with_sizes


def pass_for(sizes, model, n_a, n_b):
    fields = {f"f{k}": {"compare": "number", "within": list(range(size - 1))} for k, size in enumerate(sizes)}
    return with_sizes(passes_of(load_job({"fields": fields, "model": model}))[0], n_a, n_b)


def plain_fit(layout):
    rank = np.arange(layout.width) - layout.starts[layout.field_of]
    return Fit(Classes.single(layout.normalise(0.4**rank)), Classes.single(layout.normalise(2.0**rank)), 0.5, 0.0)


def pack_of(layout, levels, fit, subgroup=None):
    """`levels` is (blocks, n_b, n_a, fields), with a field's size for a missing value. Each pair is its own cell."""
    blocks, n_b, n_a, _ = levels.shape
    block, b, a = (index.ravel() for index in np.indices((blocks, n_b, n_a)))
    pattern, records = (levels @ layout.strides).ravel(), blocks * n_b
    cells = Cells(block * n_b + b, block * n_a + a, pattern, np.ones(len(a), np.int64))
    indicators = layout.indicators(pattern)
    return Pack(
        layout=layout,
        n_a=np.full(blocks, n_a),
        n_b=np.full(blocks, n_b),
        links_elsewhere=np.zeros(blocks),
        totals=Totals(block, pattern, cells.pairs).merged(),
        block=np.repeat(np.arange(blocks), n_b),
        pruned_mass=np.zeros(records),
        known=np.zeros(records, bool),
        level_counts=Totals(cells.b, pattern, cells.pairs).level_counts(layout, records),
        covariates=np.zeros((records, 0)) if subgroup is None else np.tile(subgroup, blocks)[:, None],
        cells=cells,
        log_ratio=fit.m.log_density(indicators) - fit.u.log_density(indicators),
        free=np.ones(len(a)),
    )


def naming_one_of_each_cell(pack):
    """As SEI leaves it."""
    cells = pack.cells
    _, rows, pairs = np.unique(cells.b * pack.layout.space + cells.pattern, return_index=True, return_counts=True)
    return replace(
        pack, cells=replace(cells.take(rows), pairs=pairs), log_ratio=pack.log_ratio[rows], free=pack.free[rows]
    )


def pruning_the_hopeless(pack):
    """With only the sum of the weights of the pairs whose weight is lowest."""
    kept = pack.log_ratio > pack.log_ratio.min()
    pruned_mass = np.bincount(pack.cells.b, np.exp(pack.log_ratio) * ~kept)
    cells, log_ratio, free = pack.cells.take(np.flatnonzero(kept)), pack.log_ratio[kept], pack.free[kept]
    return replace(pack, cells=cells, log_ratio=log_ratio, free=free, pruned_mass=pruned_mass)


def infer(model, sizes, levels, fit=None, subgroup=None, seed=0, pack=None):
    blocks, n_b, n_a, _ = levels.shape
    link_pass = pass_for(sizes, model, n_a * blocks, n_b * blocks)
    fit, rng = fit or plain_fit(link_pass.layout), np.random.default_rng(seed)
    pack = pack or pack_of(link_pass.layout, levels, fit, subgroup)
    return link_pass.model.infer(
        link_pass.context, pack, fit, link_pass.model.pool(link_pass.context, fit, pack.totals.pooled(), rng), rng
    )
