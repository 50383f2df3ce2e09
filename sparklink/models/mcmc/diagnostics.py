"""Convergence of many chains at once (Gelman et al., Bayesian Data Analysis, 3rd edition, section 11.4)."""

import numpy as np

from sparklink.segments import Array

LARGEST_R_HAT = 1.1
NEGLIGIBLE_DRIFT = 0.005
"""Half-chains whose means are this close, as a share, give the same answer however slowly they mix."""


def convergence(trace: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective sample size of each quantity in a (chains, draws, quantities) trace."""
    half = trace.shape[1] // 2
    if half < 2:
        return np.full(trace.shape[2], np.nan), np.full(trace.shape[2], np.nan)
    halves = np.concatenate([trace[:, :half], trace[:, -half:]]).astype(np.float64)
    means = halves.mean(axis=1)
    spectrum = np.fft.rfft(halves - means[:, None], 2 * half, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :half].mean(axis=0) / half
    within = covariance[0] * half / (half - 1)
    variance = covariance[0] + means.var(axis=0, ddof=1)
    varies = variance > 1e-18
    variance = np.where(varies, variance, 1.0)
    r_hat = np.where(varies, np.sqrt(variance / np.maximum(within, 1e-6 * variance)), 1.0)
    correlation = 1 - (within - covariance) / variance
    correlation[0] = 1
    pairs = correlation[: half // 2 * 2].reshape(half // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    return r_hat, len(halves) * half / np.where(varies, np.maximum(time, 1), 1)


class Trace:
    """Each block's quantities along the chains, thinned if there are very many blocks."""

    def __init__(self, chains: int, draws: int, blocks: int, quantities: int) -> None:
        self.thin = max(min(draws // 100, chains * draws * blocks // 500_000), 1)
        self._values = np.zeros((chains, -(-draws // self.thin), blocks, quantities), np.float32)

    def wants(self, draw: int) -> bool:
        return draw % self.thin == 0

    def add(self, chain: int, draw: int, *quantities: Array) -> None:
        self._values[chain, draw // self.thin] = np.column_stack(quantities)

    def convergence(self) -> tuple[Array, Array]:
        """Each block's highest R-hat and lowest effective sample size."""
        chains, draws, blocks, quantities = self._values.shape
        flat = self._values.reshape(chains, draws, -1)
        parts = [convergence(flat[..., start : start + 4096]) for start in range(0, flat.shape[2], 4096)]
        r_hat, effective = (np.concatenate(part).reshape(blocks, quantities) for part in zip(*parts, strict=True))
        return r_hat.max(axis=1), effective.min(axis=1)

    def has_settled(self) -> Array:
        """Whether each block's quantities drift by less than `NEGLIGIBLE_DRIFT`."""
        if self._values.shape[1] < 2:
            return np.zeros(self._values.shape[2], dtype=bool)
        means = np.concatenate([half.mean(axis=1) for half in np.array_split(self._values, 2, axis=1)])
        return (np.ptp(means, axis=0) <= NEGLIGIBLE_DRIFT * np.abs(means).max(axis=0)).all(axis=1)
