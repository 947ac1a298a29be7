"""The lags' effects without each cluster: each is a sum of groups' gaps over their total size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.data.panel import Panel
from did.engines.base import Summing
from did.engines.strands import Strands
from did.engines.switchers.comparison import Span
from did.engines.switchers.contrasts import Contrasts
from did.engines.switchers.sums.averages import Averages
from did.engines.switchers.sums.by_cluster import totals
from did.engines.switchers.sums.design import summing
from did.engines.switchers.sums.gaps import GapSums, Remainder
from did.engines.switchers.sums.layout import Piece
from did.inference.sums import CELLS, OVERALL, ClusterSums, Deletions
from did.numerics import Array, Matrix
from did.numerics.matrices import ratio

POLICIES = "policies"


@dataclass(frozen=True)
class Plans:
    """A plan's net benefit is the balanced lags times its column of ``on_lags``, less cost."""

    on_lags: Array
    costs: Array


@dataclass(frozen=True)
class LagSums(ClusterSums):
    """The pieces' rows are the fit's ``n_lags`` and then, if there are ``plans``, the balanced."""

    gaps: GapSums
    n_lags: int
    plans: Plans | None

    def deletions(self) -> Deletions:
        lags = np.vstack([self._lags(left).values(left.gaps) for left in self.gaps.remainders()])
        cells, balanced = lags[:-1, : self.n_lags], lags[:-1, self.n_lags :]
        tables = {POLICIES: balanced @ self.plans.on_lags - self.plans.costs} if self.plans else {}
        return Deletions(cells, np.isfinite(cells) * 1.0, cells[:, 0], tables)

    def exposure(self) -> Matrix:
        return self.gaps.exposure()

    def loadings(self, block: str, weights: Array) -> Array:
        n_rows = self.n_lags * (2 if self.plans else 1)
        on_rows = np.zeros((len(weights), n_rows, weights.shape[2]))
        if block in (CELLS, OVERALL):  # the overall effect is the first cell
            on_rows[:, : weights.shape[1]] = weights
        else:
            assert self.plans is not None
            on_rows[:, self.n_lags :] = self.plans.on_lags @ weights
        return self.gaps.loadings(on_rows, self._lags)

    def _lags(self, remainder: Remainder) -> Averages:
        row = self.gaps.layout.labels["row"]
        sizes = totals(remainder.amounts["size"], row, row.max() + 1)
        return Averages(row, ratio(1.0, sizes)[:, row], sizes)


def summing_of(
    panel: Panel,
    contrasts: Contrasts,
    periods: Array,
    switchers: list[Array],
    inverse: Array,
    same_switchers: bool,
    plans: Plans | None,
) -> Summing | None:
    """``switchers`` marks each lag's classes, and ``inverse`` deconvolves their doses."""
    n_lags = len(switchers)

    def gather(strands: Strands) -> LagSums:
        pieces = []
        for lag, selected in enumerate(switchers):
            horizon = n_lags if same_switchers else lag + 1
            pieces += _pieces(contrasts, selected, inverse, lag, row=lag, horizon=horizon)
        for lag in range(n_lags if plans else 0):
            pieces += _pieces(contrasts, switchers[-1], inverse, lag, n_lags + lag, horizon=n_lags)
        return LagSums(GapSums.gather(panel, contrasts, pieces, periods, strands), n_lags, plans)

    shared = [(Span.effect(n_lags), np.flatnonzero(switchers[-1]))] if same_switchers else []
    return summing(gather, panel, contrasts, shared)


def _pieces(
    contrasts: Contrasts, selected: Array, inverse: Array, lag: int, row: int, horizon: int
) -> list[Piece]:
    """Return one lag's terms, for switchers that need controls up to the ``horizon``."""
    paths, classes = contrasts.paths, np.flatnonzero(selected)
    scale = np.broadcast_to(paths.scale, paths.seen.shape)
    size = np.sum(scale * paths.present, axis=1)[classes]
    required = tuple(Span.effect(needed) for needed in range(1, horizon + 1))
    pieces = []
    for offset in range(lag + 1):
        weight = scale[classes, paths.switch[classes] + offset]
        piece = Piece(
            span=Span.effect(offset + 1),
            classes=classes,
            multiplier=size / weight * inverse[lag - offset, classes],
            required=required,
            labels={"row": np.full(len(classes), row)},
            amounts={"size": size if offset == 0 else np.zeros(len(classes))},
        )
        pieces.append(piece)
    return pieces
