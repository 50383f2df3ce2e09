"""A result against the truth, and who is being linked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparklink.analysis.linkage import Linkage, text_of
from sparklink.analysis.truth import Truth, pair_ends, pair_keys, pairs_within
from sparklink.segments import Array

_BINS = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])


@dataclass(frozen=True)
class Scores:
    figures: dict[str, Any]
    calibration: pd.DataFrame
    errors: pd.DataFrame


@dataclass(frozen=True)
class Judge:
    linkage: Linkage
    links: Array
    """As `pair_keys`. Where entities are the estimate, every two records of one are a link."""

    @staticmethod
    def of(linkage: Linkage) -> "Judge":
        if linkage.is_clustered:
            return Judge(linkage, pairs_within(np.arange(len(linkage.id)), linkage.entities["entity"].to_numpy()))
        return Judge(linkage, np.unique(pair_keys(*linkage.ends(linkage.contents.arrow("links")))))

    def score(self, truth: Truth) -> Scores:
        linkage, true, found = self.linkage, self._matches(truth), self.links[truth.covers(*pair_ends(self.links))]
        ends, probability = linkage.ends(linkage.candidates), linkage.candidates["probability"].to_numpy()
        keys, false, missed = pair_keys(*ends), np.setdiff1d(found, true), np.setdiff1d(true, found)
        right, linked = len(found) - len(false), self._in(self.links)
        undecided = self._in(keys[text_of(linkage.candidates["decision"]) == "review"]) & ~linked
        choosing = np.ones(len(linked), bool) if linkage.is_clustered else linkage.source == linkage.chooser
        left = choosing & truth.settled & ~linked & ~undecided
        figures = {
            "links": len(found),
            "true_links": len(true),
            "false_links": len(false),
            "missed_links": len(missed),
            "precision": _share(right, len(found)),
            "recall": _share(right, len(true)),
            "f1": _share(2 * right, len(found) + len(true)),
            "npv": _share(np.sum(left & ~self._in(true)), left.sum()),
            "decision_rate": _share(np.sum(choosing & ~undecided), choosing.sum()),
            "expected_precision": linkage.contents.summary["expected_precision"],
            "expected_recall": linkage.contents.summary["expected_recall"],
            "links_not_judged": len(self.links) - len(found),
            "truth_rows_not_in_result": truth.unknown,
        }
        judged = truth.covers(*ends)
        chance = pd.Series(probability, keys).groupby(level=0).max()
        wrong = np.concatenate([false, missed])
        errors = linkage.pairs(*self._in_order(wrong)).assign(
            error=np.repeat(["false link", "missed link"], [len(false), len(missed)]),
            probability=chance.reindex(wrong).to_numpy(),
        )
        return Scores(figures, _calibration(probability[judged], np.isin(keys[judged], true)), errors)

    def link_rates(self, values: Array, truth: Truth | None) -> pd.DataFrame:
        """For each file and value: its records, the share that is linked, and the share of its matches found."""
        columns = {"source": self.linkage.source, "value": values, "link_rate": self._in(self.links)}
        if truth:
            true = self._matches(truth)
            columns["recall"] = np.where(self._in(true), self._in(np.intersect1d(true, self.links)), np.nan)
        groups = pd.DataFrame(columns).groupby(["source", "value"])
        rates = pd.concat([groups.size().rename("records"), groups.mean()], axis=1).reset_index()
        return rates.sort_values(["source", "records"], ascending=[True, False], ignore_index=True)

    def _matches(self, truth: Truth) -> Array:
        """Where two files were only linked to each other, the pairs within one are not missed."""
        a, b = pair_ends(truth.matches)
        return truth.matches[self.linkage.is_clustered | (self.linkage.source[a] != self.linkage.source[b])]

    def _in(self, keys: Array) -> Array:
        """Whether each record is in one of the pairs."""
        return np.bincount(np.concatenate(pair_ends(keys)), minlength=len(self.linkage.id)) > 0

    def _in_order(self, keys: Array) -> tuple[Array, Array]:
        a, b = pair_ends(keys)
        turned = self.linkage.source[a] > self.linkage.source[b]
        return np.where(turned, b, a), np.where(turned, a, b)


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _calibration(probability: Array, is_match: Array) -> pd.DataFrame:
    groups = pd.DataFrame({"probability": probability, "true_share": is_match}).groupby(np.digitize(probability, _BINS))
    return pd.concat([groups.size().rename("pairs"), groups.mean()], axis=1).reset_index(drop=True)
