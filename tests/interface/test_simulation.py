import pandas as pd
import pytest

from sparklink.simulation import files
from sparklink.simulation.scenario import Scenario

CLEAN = {"typos": 0, "errors": 0, "missing": 0, "movers": 0}


def matched(**scenario):
    made = files.simulate(Scenario(**{"records": 4000} | CLEAN | scenario))
    a, b = (made[side].merge(made["truth"]) for side in "ab")
    return made, a.merge(b, on="entity")


def test_sizes_and_overlap_hold_across_batches(monkeypatch):
    monkeypatch.setattr(files, "BATCH", 1000)
    made, both = matched(size_ratio=0.25, overlap=0.2)
    assert (len(made["a"]), len(made["b"]), len(both)) == (4000, 1000, 200)
    assert made["truth"]["rec_id"].is_unique
    assert (both["first_x"] == both["first_y"]).all()


@pytest.mark.parametrize(
    ("noise", "column", "differing"),
    [({"typos": 0.1}, "last", 0.18), ({"errors": 0.1}, "dob", 0.19), ({"movers": 0.3}, "street", 0.3)],
)
def test_noise_has_its_rate(noise, column, differing):
    _, both = matched(**noise)
    assert (both[f"{column}_x"] != both[f"{column}_y"]).mean() == pytest.approx(differing, abs=0.03)


@pytest.mark.parametrize("mechanism", ["mcar", "mar", "nmar"])
def test_missingness_follows_its_mechanism(mechanism):
    true = files.simulate(Scenario(records=20_000, files=1, **CLEAN))["a"]
    seen = files.noise.record(
        true, Scenario(**CLEAN | {"missing": 0.1, "mechanism": mechanism}), files.np.random.default_rng(0)
    )
    gone = seen["first"].isna()
    by_age = gone.groupby(true["dob"] >= "1990").mean()
    by_rarity = gone.groupby(true.groupby("first")["first"].transform("size") < 10).mean()
    assert gone.mean() == pytest.approx(0.1, abs=0.01)
    assert (by_age[True] > 2 * by_age[False]) == (mechanism == "mar")
    assert (by_rarity[True] > 2 * by_rarity[False]) == (mechanism == "nmar")


def test_households_share_a_name_and_an_address():
    shared = [matched(households=one)[0]["a"].duplicated(["last", "house", "street"]).mean() for one in (True, False)]
    assert shared[0] > 0.3 > 0.01 > shared[1]


def test_the_seed_decides():
    pd.testing.assert_frame_equal(matched(seed=1)[1], matched(seed=1)[1])
    assert not matched(seed=2)[1].equals(matched(seed=1)[1])


def test_later_files_are_independent_samples():
    truth = files.simulate(Scenario(records=2000, files=3, overlap=0.5))["truth"]
    b, c = (set(truth["entity"][truth["file"] == name]) for name in "bc")
    assert len(b & c) == pytest.approx(1000, abs=60)
