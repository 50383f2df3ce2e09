"""People with made-up names whose frequencies fall off as real ones' do."""

import numpy as np
import pandas as pd

from sparklink.segments import Array, owners

_ONSETS = "b br c ch d dr f g gr h j k l m n p pr r s sh st t th v w z"
_VOWELS = "a e i o u ai ea ou y"
_ENDS = ",n,r,l,s,m,th,ck,nd,rt,tt,son,ton,ley,ez,ski,berg,wood,ini,ov"
_HOUSEHOLD_SIZES = {1: 0.28, 2: 0.34, 3: 0.16, 4: 0.13, 5: 0.09}


class Population:
    """The pools that one simulation draws its values from, for about `size` people."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._given = {
            "F": self._words(3000, ["a", "ie", "elle", "ine", "y"]),
            "M": self._words(3000, ["", "n", "o", "rd", "s"]),
        }
        self._surnames = self._words(100_000, _ENDS.split(","))
        streets = int(np.clip(size // 40, 30, 500_000))
        kinds = np.array([" Street", " Road", " Lane", " Avenue", " Way"], object)
        self._streets = rng.choice(self._surnames, streets) + rng.choice(kinds, streets)
        self._zips = rng.choice(np.arange(10_000, 100_000), streets // 25 + 2, replace=False).astype(str).astype(object)

    def _words(self, count: int, ends: list[str]) -> Array:
        syllables = np.array([onset + vowel for onset in _ONSETS.split() for vowel in _VOWELS.split()], object)
        parts = [self._rng.choice(syllables, count) for _ in range(3)]
        words = parts[0] + parts[1] + np.where(self._rng.random(count) < 0.3, parts[2], "")
        return pd.unique(
            pd.Series(words + self._rng.choice(np.array(ends, object), count)).str.title().to_numpy(object)
        )

    def _zipf(self, pool: Array, size: int, flatness: float) -> Array:
        weights = 1 / (np.arange(len(pool)) + flatness)
        return self._rng.choice(pool, size, p=weights / weights.sum())

    def given_names(self, sex: Array) -> Array:
        return np.where(sex == "F", *(self._zipf(self._given[one], len(sex), 8) for one in "FM"))

    def addresses(self, homes: int) -> pd.DataFrame:
        street = self._rng.integers(len(self._streets), size=homes)
        house = np.exp(self._rng.uniform(0, np.log(3000), homes)).astype(int).astype(str).astype(object)
        return pd.DataFrame(
            {"house": house, "street": self._streets[street], "zip": self._zips[street % len(self._zips)]}
        )

    def people(self, size: int, households: bool) -> tuple[pd.DataFrame, Array]:
        """Their names, sex and birth date, and each one's home, counted from 0."""
        rng, home = self._rng, np.arange(size)
        if households:
            home = owners(rng.choice(list(_HOUSEHOLD_SIZES), size, p=list(_HOUSEHOLD_SIZES.values())))[:size]
        sex = rng.choice(np.array(["F", "M"], object), size)
        family, own = (self._zipf(self._surnames, size, 15) for _ in range(2))
        born = np.datetime64("1935-01-01") + rng.integers(365 * 85, size=size)
        columns = {
            "first": self.given_names(sex),
            "middle": self.given_names(sex).astype("U1").astype(object),
            "last": np.where(rng.random(size) < 0.85, family[home], own),
            "sex": sex,
            "dob": born.astype(str).astype(object),
        }
        return pd.DataFrame(columns), home
