"""Switchers' gaps without each cluster.

A group's gap is its change, less its weight times the mean change of its place's controls, less θ
times the same for the covariates. All of these are sums, from which a cluster's part is taken.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from did.data.panel import Panel
from did.engines.strands import Strands
from did.engines.switchers.comparison import Roles
from did.engines.switchers.contrasts import Contrasts
from did.engines.switchers.covariates import inverse_gram, out_of_reach
from did.engines.switchers.histories import has_unit_trends
from did.engines.switchers.sums.averages import Averages
from did.engines.switchers.sums.by_cluster import ByCluster, batches, totals
from did.engines.switchers.sums.layout import Layout, Piece
from did.engines.switchers.sums.members import Members, gather_members, waiting_weights
from did.numerics import Array, Matrix
from did.numerics.codes import renumber
from did.numerics.matrices import assemble, indicator, ratio

# What a deletion leaves of a sum of squares is rounding error below this share of it.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class Slopes:
    """θ and its bread for each deletion and level, and the covariates' mean change in each cell.

    ``reach`` projects on the changes in covariates that θ can adjust.
    """

    theta: Array
    bread: Array
    reach: Array
    means: Array


@dataclass(frozen=True)
class Remainder:
    """What some deletions leave, as deletions × groups. A group that is lost has zeros.

    One whose covariates can no longer be adjusted has NaN for its gap. ``odds`` is a group's weight
    over its controls'. ``covariate_gaps`` has a further last axis.
    """

    deletions: slice
    is_left: Array
    gaps: Array
    odds: Array
    amounts: dict[str, Array]
    covariate_gaps: Array
    slopes: Slopes | None


@dataclass(frozen=True)
class GapSums:
    """``level`` is each class's row of θ, or None without covariates. ``periods`` are the observed
    ones among the timeline's ``n_periods``. With ``differenced``, the outcome is a change.
    """

    roles: Roles
    members: Members
    pieces: tuple[Piece, ...]
    level: Array | None
    periods: Array
    n_periods: int
    differenced: bool

    @classmethod
    def gather(
        cls,
        panel: Panel,
        contrasts: Contrasts,
        pieces: list[Piece],
        periods: Array,
        strands: Strands,
    ) -> GapSums:
        adjustment = contrasts.outcomes.adjustment
        paths = replace(contrasts.paths, of_unit=np.zeros(0, dtype=np.intp))
        return cls(
            roles=Roles(paths, contrasts.roles.never_only),
            members=gather_members(panel, contrasts.outcomes, strands),
            pieces=tuple(pieces),
            level=renumber(adjustment.level)[0] if adjustment else None,
            periods=periods,
            n_periods=len(panel.index.timeline.points),
            differenced=has_unit_trends(panel),
        )

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.roles, self.pieces, with_cells=self.level is not None)

    @property
    def n_features(self) -> int:
        """The layout's features are followed by each level's Σ w·Δx·Δy."""
        n_levels = 0 if self.level is None else int(self.level.max()) + 1
        return self.layout.features.size + n_levels * self.members.products.shape[1]

    def remainders(self) -> Iterable[Remainder]:
        """Go through the clusters a few at a time. The last deletion is of nothing."""
        width = self.n_features * len(self.members.values)
        parts = list(batches(self.members.n_clusters, width))
        return [self._all_at_once] if len(parts) == 1 else map(self._without_guesses, parts)

    @cached_property
    def _all_at_once(self) -> Remainder:
        return self._without_guesses(slice(0, self.members.n_clusters + 1))

    def _without_guesses(self, deletions: slice) -> Remainder:
        """Blank the gaps that need a slope which only the whole sample identifies."""
        remainder = self._remainder(deletions)
        if self.level is None:
            return remainder
        is_guess = np.any(self._unadjusted(remainder) & ~self._unadjusted_in_whole, axis=-1)
        return replace(remainder, gaps=np.where(is_guess, np.nan, remainder.gaps))

    @cached_property
    def _unadjusted_in_whole(self) -> Array:
        return self._unadjusted(self._remainder(slice(self.members.n_clusters, None)))

    def _unadjusted(self, remainder: Remainder) -> Array:
        """Mark deletions × groups × covariates where no slope that is left accounts for the gap."""
        gaps, slopes = remainder.covariate_gaps, remainder.slopes
        marked = np.zeros(gaps.shape, dtype=bool)
        assert self.level is not None and slopes is not None
        covariates = range(1, len(self.members.values))
        rounding = np.array([1e-9 * np.abs(self._sums[k].total).max() for k in covariates])
        is_deficient = np.einsum("glkk->gl", slopes.reach) < gaps.shape[2] - 0.5
        for level in np.flatnonzero(is_deficient.any(axis=0)):
            chosen = np.ix_(is_deficient[:, level], self.level[self.layout.example] == level)
            reach = slopes.reach[is_deficient[:, level], level]
            by_column = gaps[chosen].transpose(0, 2, 1)
            marked[chosen] = out_of_reach(reach, by_column, rounding).transpose(0, 2, 1)
        return marked

    @cached_property
    def _sums(self) -> dict[str | int, ByCluster]:
        """The sums that a deletion changes. The variables' changes go by their numbers."""
        members, layout = self.members, self.layout
        n_classes, n_periods = self.roles.paths.seen.shape
        n_rows, cluster = members.n_clusters + 1, members.cluster
        mass = assemble([(cluster, members.of_class, members.mass)], (n_rows, n_classes))
        sums: dict[str | int, ByCluster] = {
            "presence": ByCluster(mass.sign(), layout.presence),
            "weights": ByCluster(mass, layout.weights),
            "amounts": ByCluster(mass, sparse.hstack(list(layout.amounts.values()), "csr")),
        }
        column = members.of_class[:, None] * n_periods + np.arange(n_periods)
        for variable, values in enumerate(members.values):
            by_class = assemble(
                [(cluster[:, None], column, values)], (n_rows, n_classes * n_periods)
            )
            sums[variable] = ByCluster(by_class, layout.changes)
        if self.level is not None:
            products = members.products.reshape(len(cluster), -1)
            belongs = indicator(cluster, n_rows).T.tocsr()
            sums["products"] = ByCluster(belongs, self._by_level(products))
        return sums

    def _by_level(self, values: Array) -> Matrix:
        """Spread members × k over members × (level, k)."""
        assert self.level is not None
        size, width = values.shape
        column = self.level[self.members.of_class, None] * width + np.arange(width)
        shape = size, (self.level.max() + 1) * width
        return assemble([(np.arange(size)[:, None], column, values)], shape)

    def _remainder(self, deletions: slice) -> Remainder:
        layout, sums = self.layout, self._sums
        places, groups = layout.features["places"], layout.features["groups"]
        is_present = sums["presence"].without(deletions) > 0
        weights = sums["weights"].without(deletions) * is_present
        variables = range(len(self.members.values))
        changes = np.stack([sums[k].without(deletions) * is_present for k in variables], axis=-1)

        is_left = is_present[:, groups] & (~is_present[:, places] * 1.0 @ layout.requires == 0)
        odds = ratio(weights[:, groups] * is_left, weights[:, places][:, layout.place])
        gaps = changes[:, groups] * is_left[..., None]
        gaps -= odds[..., None] * changes[:, places][:, layout.place]
        outcome_gaps, covariate_gaps, slopes = gaps[..., 0], gaps[..., 1:], None
        if self.level is not None:
            cells = layout.features["cells"]
            slopes = self._slopes(deletions, weights[:, cells], changes[:, cells])
            theta = slopes.theta[:, self.level[layout.example]]
            outcome_gaps = outcome_gaps - np.sum(covariate_gaps * theta, axis=-1)
        amounts = np.split(sums["amounts"].without(deletions), len(layout.amounts), axis=1)
        return Remainder(
            deletions=deletions,
            is_left=is_left,
            gaps=outcome_gaps,
            odds=odds,
            amounts={n: a * is_left for n, a in zip(layout.amounts, amounts, strict=True)},
            covariate_gaps=covariate_gaps,
            slopes=slopes,
        )

    def _slopes(self, deletions: slice, weights: Array, changes: Array) -> Slopes:
        """Solve each level's regression from what is left of its sums, net of the cells' means."""
        assert self.level is not None
        members, sums = self.members, self._sums["products"]
        shape = int(self.level.max()) + 1, *members.products.shape[1:]
        products = sums.without(deletions).reshape(-1, *shape)
        means = ratio(changes[..., 1:], weights[..., None])
        level_of_cell = self.level[self.layout.cell_example]
        for level in np.unique(level_of_cell):
            cells = level_of_cell == level
            products[:, level] -= means[:, cells].transpose(0, 2, 1) @ changes[:, cells]
        gram, cross = products[..., 1:], products[..., :1]
        whole = np.einsum("lkk->lk", sums.total.reshape(shape)[..., 1:])
        sizes = indicator(self.level[members.of_class], shape[0]).T @ members.sizes
        varies = np.einsum("glkk->glk", gram) > np.maximum(_CANCELLED * whole, 1e-20 * sizes)
        bread = inverse_gram(gram, varies)
        reach = (gram * varies[..., None]) @ bread
        return Slopes(theta=(bread @ cross)[..., 0], bread=bread, reach=reach, means=means)

    def loadings(self, weights: Array, averages: Callable[[Remainder], Averages]) -> Array:
        """Return the loadings of deletions × numbers × combinations, for numbers so averaged."""
        loadings = np.empty((len(weights), self.n_features, weights.shape[2]))
        for remainder in self.remainders():
            on_gaps = averages(remainder).on_gaps(weights[remainder.deletions])
            loadings[remainder.deletions] = self._on_features(remainder, on_gaps)
        return loadings

    def _on_features(self, remainder: Remainder, on_gaps: Array) -> Array:
        """Turn deletions × groups × combinations into deletions × features × combinations."""
        layout, features = self.layout, self.layout.features
        on_gaps = on_gaps * remainder.is_left[..., None]
        loadings = np.zeros((len(on_gaps), self.n_features, on_gaps.shape[2]))
        loadings[:, features["groups"]] = on_gaps
        on_controls = -remainder.odds[..., None] * on_gaps
        loadings[:, features["places"]] = totals(
            on_controls, layout.place, layout.requires.shape[0]
        )
        if self.level is None or remainder.slopes is None:
            return loadings
        slopes, level_of_cell = remainder.slopes, self.level[layout.cell_example]
        on_products = np.zeros((*slopes.theta.shape, on_gaps.shape[2]))
        for level in np.unique(self.level[layout.example]):
            groups, cells = self.level[layout.example] == level, level_of_cell == level
            on_theta = -remainder.covariate_gaps[:, groups].transpose(0, 2, 1) @ on_gaps[:, groups]
            on_products[:, level] = slopes.bread[:, level] @ on_theta
            on_cells = -slopes.means[:, cells] @ on_products[:, level]
            loadings[:, features.positions("cells")[cells]] = on_cells
        loadings[:, features.size :] = on_products.reshape(len(on_gaps), -1, on_gaps.shape[2])
        return loadings

    def exposure(self) -> Matrix:
        members, n_observed = self.members, len(self.periods)
        observed = np.arange(n_observed)
        n_rows = members.n_strands * n_observed
        rows = members.strand[:, None] * n_observed + observed
        columns = members.of_class[:, None] * n_observed + observed
        shape = n_rows, self.layout.changes.shape[0]
        exposure = assemble([(rows, columns, members.mass[:, None])], shape) @ self.layout.changes
        if self.level is not None:
            weights = waiting_weights(self.roles.paths)[members.of_class]
            on_changes = np.diff(members.values[1:]) * weights
            on_levels = -np.diff(on_changes, prepend=0, append=0)
            by_product = self._by_period_and_level(on_levels)
            exposure = sparse.hstack([exposure, indicator(rows.ravel(), n_rows).T @ by_product])
        # Each observed period's shock enters that period's outcome, and leaves the next change.
        entries = [(self.periods, observed, np.ones(1))]
        if self.differenced:
            entries.append((self.periods[:-1], observed[1:], -np.ones(1)))
        timeline = assemble(entries, (self.n_periods, n_observed))
        return sparse.csr_array(
            sparse.kron(sparse.identity(members.n_strands), timeline) @ exposure
        )

    def _by_period_and_level(self, values: Array) -> Matrix:
        """Spread covariates × members × periods over (member, period) × (level, covariate)."""
        assert self.level is not None
        n_covariates, n_members, n_periods = values.shape
        rows = np.arange(n_members * n_periods).reshape(n_members, n_periods)
        first = self.level[self.members.of_class, None] * n_covariates
        columns = first + np.arange(n_covariates)[:, None, None]
        return assemble(
            [(rows, columns, values)], (rows.size, (self.level.max() + 1) * n_covariates)
        )
