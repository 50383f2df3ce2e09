"""Packs made straight from tables of levels, for testing the models without files."""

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
        remainder=np.zeros(records),
        known=np.zeros(records, bool),
        margins=Totals(cells.b, pattern, cells.pairs).margins(layout, records),
        traits=np.zeros((records, 0)) if subgroup is None else np.tile(subgroup, blocks)[:, None],
        cells=cells,
        log_ratio=fit.m.log_density(indicators) - fit.u.log_density(indicators),
        free=np.ones(len(a)),
    )


def infer(model, sizes, levels, fit=None, subgroup=None, seed=0):
    blocks, n_b, n_a, _ = levels.shape
    one = pass_for(sizes, model, n_a * blocks, n_b * blocks)
    fit, rng = fit or plain_fit(one.layout), np.random.default_rng(seed)
    pack = pack_of(one.layout, levels, fit, subgroup)
    return one.model.infer(one.setting, pack, fit, one.model.pool(one.setting, fit, pack.totals.pooled(), rng), rng)
