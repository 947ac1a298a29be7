"""The bootstrap that gives whole clusters random weights and refits.

    V = Σ_b (θ_b − θ̄)(θ_b − θ̄)′ / (B − 1)

over B draws, or divided by B where the method's authors do so. A cluster's weight is the number of
times that it is drawn with replacement (Efron, 1979), or a standard exponential (Rubin, 1981),
with which no draw loses a group.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from did import progress
from did.errors import DidError, Note, counted
from did.inference.estimates import Sampling
from did.inference.evidence import Offer, Uncertainty
from did.inference.influence import Summed
from did.inference.variances.base import Variance
from did.inference.variances.replicates import replicates_in_words
from did.numerics import Array
from did.numerics.threads import streamed_on_all_cores


@dataclass(frozen=True, kw_only=True)
class Redraws:
    """How a method is repeated on reweighted clusters.

    refit : from draws × ``n_weights`` weights to draws × parameters. A parameter that a draw cannot
        estimate is NaN, and its variance comes from the other draws.
    column, n_clusters : the clusters' column, and how many of them the sample has.
    default_draws : the number of draws unless ``bootstrap=`` is given.
    at_once : how many draws ``refit`` takes in one call.
    shares_cores : whether those calls spend their time in NumPy, and so gain from threads.
    is_usable : whether to keep a draw of counts, or to draw it again.
    ddof : the divisor is the number of draws less this.
    df, caveats : the degrees of freedom of intervals and tests, and notes for the summary.
    """

    refit: Callable[[Array], Array]
    n_weights: int
    column: str
    n_clusters: int
    default_draws: int
    weights: Literal["counts", "exponential"] = "counts"
    at_once: int = 1
    shares_cores: bool = False
    is_usable: Callable[[Array], bool] | None = None
    ddof: int = 1
    df: float = np.inf
    caveats: tuple[Note, ...] = ()


class Resampled(Protocol):
    """Evidence of ``Offer.RESAMPLING``."""

    def redraws(self) -> Redraws: ...


@dataclass(frozen=True, kw_only=True)
class Resampling(Variance):
    name = "bootstrap"
    meaning = "redraws or reweights whole clusters, and refits"
    needs = Offer.RESAMPLING

    def check(self) -> None:
        if self.multiplier != "rademacher":
            raise DidError(
                "vcov='bootstrap' refits on its own weights, so it takes no multiplier=."
            )

    @property
    def multipliers(self) -> None:
        return None

    def measure(self, evidence: Resampled) -> Uncertainty:
        redraws = evidence.redraws()
        draws = self.draws or redraws.default_draws

        def refit(weights: Array) -> Array:
            with progress.shown(False):
                return redraws.refit(weights)

        each: Any = streamed_on_all_cores if redraws.shares_cores else map
        replicates = np.vstack(list(each(refit, self._weights(redraws, draws))))
        root = _scaled_deviations(replicates, redraws.ddof)
        return Uncertainty(
            Sampling(Summed(root), redraws.n_clusters, redraws.df, redraws.df),
            facts={"Standard errors": _in_words(redraws, draws)},
            notes=(*redraws.caveats, *_skipped_draws(replicates)),
        )

    def _weights(self, redraws: Redraws, draws: int) -> Iterator[Array]:
        """Yield batches of draws × clusters."""
        rng = np.random.default_rng(self.seed)
        if redraws.weights == "exponential":
            rng.standard_exponential(redraws.n_weights)  # seeded results start at the second row
        for start in progress.track(range(0, draws, redraws.at_once), "Bootstrap"):
            size = min(redraws.at_once, draws - start)
            if redraws.weights == "exponential":
                yield rng.standard_exponential((size, redraws.n_weights))
            else:
                yield np.array([_usable_counts(redraws, rng) for _ in range(size)])


def _usable_counts(redraws: Redraws, rng: np.random.Generator) -> Array:
    size = redraws.n_weights
    while True:
        counts = np.bincount(rng.integers(size, size=size), minlength=size)
        if redraws.is_usable is None or redraws.is_usable(counts):
            return counts


def _scaled_deviations(replicates: Array, ddof: int) -> Array:
    """Scale each parameter by its own number of draws, which keeps the matrix semi-definite."""
    is_known = ~np.isnan(replicates)
    counts = is_known.sum(axis=0)
    means = np.nansum(replicates, axis=0) / np.maximum(counts, 1)
    deviations = np.where(is_known, replicates - means, 0)
    return np.asarray(deviations / np.sqrt(np.maximum(counts - ddof, 1)))


def _skipped_draws(replicates: Array) -> list[Note]:
    is_missing = np.isnan(replicates)
    ever_known = ~is_missing.all(axis=0)
    lacking = int(is_missing[:, ever_known].any(axis=1).sum())
    if not lacking:
        return []
    message = f"In {counted(lacking, 'draw')} some row could not be estimated, and was skipped."
    return [Note("bootstrap", message)]


def _in_words(redraws: Redraws, draws: int) -> str:
    if redraws.weights == "exponential":
        clusters = f"{redraws.column} ({counted(redraws.n_clusters, 'cluster')})"
        return f"bootstrap ({draws:,} draws of exponential weights), clustered by {clusters}"
    if np.isfinite(redraws.df):
        return replicates_in_words("bootstrap", redraws.column, draws, redraws.df)
    return f"{draws:,} refits, redrawing {redraws.n_clusters:,} clusters ({redraws.column})"
