"""The multiplier bootstrap: Callaway and Sant'Anna's Algorithm 1."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from did.numerics import Array, Matrix
from did.numerics.matrices import dense
from did.progress import track

_BLOCK = 2**18  # multipliers held at once: few enough to stay in the processor's cache
_GOLDEN = (1 + np.sqrt(5)) / 2
_MAMMEN = np.array([_GOLDEN, 1 - _GOLDEN], dtype=np.float32)
_WEBB = np.outer([1, -1], np.sqrt([0.5, 1, 1.5])).ravel().astype(np.float32)
_BITS_OF_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
_SIGNS_OF_BYTE = _BITS_OF_BYTE.astype(np.float32) * 2 - 1


@dataclass(frozen=True)
class Bootstrap:
    draws: int
    multiplier: str
    seed: int

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def perturb(self, scores: Matrix, rng: np.random.Generator) -> Array:
        """Sum the rows of clusters × features with random multipliers, once per draw."""
        # Single precision is twice as fast, and its rounding is nothing beside the draws' noise.
        sizes = dense(abs(scores).max(axis=0)).ravel() if scores.shape[0] else np.ones(1)
        scale = np.exp2(np.ceil(np.log2(np.where(sizes > 0, sizes, 1))))
        scaled = scores * (1 / scale)
        scaled = sparse.csr_array(scaled) if sparse.issparse(scaled) else scaled
        total = np.zeros((self.draws, scores.shape[1]))
        step = self._step
        for start in track(range(0, scores.shape[0], step), "Bootstrap"):
            block = scaled[start : start + step].astype(np.float32)
            total += self.multipliers(block.shape[0], rng).T @ block
        return np.asarray(total * scale)

    @property
    def _step(self) -> int:
        return max(64, _BLOCK // self.draws)

    def in_blocks(self, n_clusters: int, steps: int) -> Iterator[tuple[int, Array]]:
        """Yield the multipliers that ``perturb`` uses, each block with its first cluster."""
        rng, starts = self.generator(), range(0, n_clusters, self._step)
        for at in range(0, len(starts), steps):
            sizes = [min(self._step, n_clusters - start) for start in starts[at : at + steps]]
            yield starts[at], np.vstack([self.multipliers(size, rng) for size in sizes])

    def multipliers(self, clusters: int, rng: np.random.Generator) -> Array:
        shape = clusters, self.draws
        if self.multiplier == "mammen":
            return _MAMMEN.take(rng.random(shape, np.float32) < _GOLDEN / np.sqrt(5))
        if self.multiplier == "webb":
            return _WEBB.take(rng.integers(6, size=shape, dtype=np.uint8))
        size = clusters * self.draws
        bits = rng.bit_generator.random_raw(-(-size // 64)).astype("<u8", copy=False)
        return _SIGNS_OF_BYTE.take(bits.view(np.uint8), axis=0).ravel()[:size].reshape(shape)


def quantile(draws: Array, level: float) -> Array:
    """Return the order statistic ⌈level × draws⌉ of each column."""
    rank = max(int(np.ceil(level * len(draws) - 1e-9)) - 1, 0)
    return np.partition(draws, rank, axis=0)[rank]


def robust_spread(draws: Array) -> Array:
    """Return the interquartile range, scaled to be the standard deviation of a normal."""
    return (quantile(draws, 0.75) - quantile(draws, 0.25)) / (2 * scipy.special.ndtri(0.75))
