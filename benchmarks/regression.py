"""Bias and coverage of a regression after an uncertain linkage, without and with each correction."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import sparklink
from benchmarks.data import Row, Shelf, main
from sparklink.simulation.files import simulate
from sparklink.simulation.scenario import Scenario

SLOPE, RECORDS, LINKAGES, OUTCOMES = 1.0, 2000, 10, 10
JOB = {"id": "rec_id", "fields": dict.fromkeys(["first", "middle", "last"], "exact"), "model": {"draws": 10}}


def _estimates(result: sparklink.Result, a: pd.DataFrame, b: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    best = result.candidates.sort_values("probability").drop_duplicates("id_a", keep="last")
    for name, pairs in (("naive, each record's best candidate", best), ("naive, the links", result.links)):
        joined = pairs.merge(a, left_on="id_a", right_on="rec_id").merge(b, left_on="id_b", right_on="rec_id")
        fit = smf.ols("y ~ x", joined).fit()
        yield name, pd.Series([fit.params["x"], *fit.conf_int().loc["x"]], ["estimate", "low", "high"])
    for method in ("expected", "mixture", "weighted"):
        yield method, sparklink.regress(result, "y ~ x", files=[a, b], method=method).loc["x"]
    yield "expected, as the outcome", sparklink.regress(result, "y ~ x", files=[a, b], onto="b").loc["x"]
    yield "draws, by Rubin's rules", sparklink.pool(result, lambda d: smf.ols("y ~ x", d).fit(), files=[a, b]).loc["x"]


def slope(shelf: Shelf) -> Iterator[Row]:
    """y = x + noise, with y in one file and x in the other, linked on names alone."""
    found: dict[str, list[pd.Series]] = {}
    for seed in range(LINKAGES):
        files = simulate(Scenario(records=RECORDS, overlap=1, typos=0.2, households=False, movers=0, seed=seed))
        result, rng = sparklink.link(files["a"], files["b"], job=JOB), np.random.default_rng(seed)
        entity = files["truth"].set_index("rec_id")["entity"]
        for x, noise in rng.normal(size=(OUTCOMES, 2, RECORDS)):
            a, b = (
                files[name][["rec_id"]].assign(**{variable: values[files[name]["rec_id"].map(entity)]})
                for name, variable, values in (("a", "y", SLOPE * x + noise), ("b", "x", x))
            )
            for name, estimate in _estimates(result, a, b):
                found.setdefault(name, []).append(estimate)
    for name, estimates in found.items():
        table = pd.DataFrame(estimates)
        covered = (table["low"] < SLOPE) & (table["high"] > SLOPE)
        bias, spread = table["estimate"].mean() - SLOPE, table["estimate"].std()
        yield {
            "method": name,
            "bias": f"{bias:+.3f}",
            "spread": f"{spread:.3f}",
            "95% coverage": f"{covered.mean():.0%}",
        }


if __name__ == "__main__":
    main([slope], __doc__)
