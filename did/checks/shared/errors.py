"""Outcomes with no effect, made of the study's own errors: the textbook's third model in 3.3.2.

The errors are the residuals of the two-way fixed-effects event study (its equations 3.19 and
3.20), or of the static regression where the treatment has no event time. Each group, which is a
cluster, draws another's whole path of period means, so serial correlation is kept. What varies
within a group and period stays in place, with a random sign.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from did.checks.shared.group_periods import GroupPeriods
from did.data.panel import Clustering, Panel
from did.engines.linear import LinearModel
from did.engines.regressions.events import binned
from did.numerics import Array
from did.numerics.codes import crossed, dummy_codes, first_positions
from did.numerics.matrices import indicator

MIN_DONORS = 5


@dataclass(frozen=True)
class Errors:
    """``paths`` are groups × periods and ``remainder`` has the used rows.

    Each of the ``schemes`` lists pairs of the groups that draw and those that they draw from.
    """

    cells: GroupPeriods
    is_treated: Array
    paths: Array
    remainder: Array
    schemes: dict[str, list[tuple[Array, Array]]]

    @classmethod
    def of(cls, panel: Panel) -> Errors:
        cells = _with_both_sides(GroupPeriods.of(panel))
        followed = with_lasting_units(panel, cells.scatter(cells.group, 0))
        residuals = panel.on_rows(for_each_side(event_study_residuals, followed))
        paths = cells.means(residuals)
        remainder = residuals - paths[cells.group, cells.period]
        changes = followed.index.per_unit(followed.treatment, followed.used)[1]
        is_treated = cells.totals(panel.on_rows(changes)).sum(axis=1) > 0
        sides = [np.flatnonzero(is_treated), np.flatnonzero(~is_treated)]
        pools = _donor_pools(cells, paths, sides)
        everyone = np.concatenate(pools)
        if len(everyone) < MIN_DONORS:
            raise panel.error(
                f"The simulation draws errors from groups seen in every period, and needs "
                f"{MIN_DONORS}; there are {len(everyone)}. Narrow the periods, or add groups."
            )
        if np.ptp(paths[everyone]) <= 1e-13 * np.abs(panel.on_rows(panel.outcome)).max():
            raise panel.error("The fixed effects and treatment leave no errors to draw from.")
        schemes = {"pooled": [(np.arange(len(paths)), everyone)]}
        if min(map(len, pools)) >= MIN_DONORS:
            schemes["separate"] = list(zip(sides, pools, strict=True))
        return cls(
            cells=cells, is_treated=is_treated, paths=paths, remainder=remainder, schemes=schemes
        )

    @property
    def donors(self) -> Array:
        return self.schemes["pooled"][0][1]

    def outcome(self, scheme: str, rng: np.random.Generator) -> Array:
        """Draw a row array."""
        donor, cells = np.zeros(len(self.paths), dtype=np.intp), self.cells
        for groups, pool in self.schemes[scheme]:
            donor[groups] = rng.choice(pool, len(groups))
        sign = rng.choice([-1, 1], len(donor))
        drawn = self.paths[donor[cells.group], cells.period] + sign[cells.group] * self.remainder
        return cells.scatter(drawn, np.nan)


def eligible_rows(panel: Panel) -> Array | None:
    """Mark the side of a triple difference that the policy reaches."""
    side = panel.columns.get("eligible", panel.columns.get("subgroup"))
    return None if side is None else np.asarray(side == panel.on_rows(side).max())


def for_each_side(compute: Callable[[Panel], Array], panel: Panel) -> Array:
    """Compute a row array apart for the eligible and the ineligible, if there are such."""
    eligible = eligible_rows(panel)
    if eligible is None:
        return compute(panel)
    return np.where(eligible, compute(panel.within(eligible)), compute(panel.within(~eligible)))


def _with_both_sides(cells: GroupPeriods) -> GroupPeriods:
    """Where most groups hold the eligible and the ineligible, let a path have the means of both."""
    eligible = eligible_rows(cells.panel)
    if eligible is None:
        return cells
    side = cells.panel.on_rows(eligible)
    share = np.bincount(cells.group, side) / np.bincount(cells.group)
    has_both = (share > 0) & (share < 1)
    return replace(cells, period=2 * cells.period + side) if has_both.mean() >= 0.5 else cells


def _donor_pools(cells: GroupPeriods, paths: Array, sides: list[Array]) -> list[Array]:
    """Return the donors among each side's groups, and centre their paths in place."""
    panel = cells.panel
    cohort = np.zeros(len(paths), dtype=np.intp)
    if panel.design.is_absorbing:
        eligible = eligible_rows(panel)
        codes = panel.cohort_codes if eligible is None else 2 * panel.cohort_codes + eligible
        np.maximum.at(cohort, cells.group, panel.on_rows(codes))
    pools = []
    for side in sides:
        # A group alone on its side is fitted exactly, and a path with gaps cannot serve others.
        can_serve = np.isfinite(paths[side]).all(axis=1) & (len(side) > 1)
        pools.append(_centred(paths, side[can_serve], cohort))
    return pools


def _centred(paths: Array, pool: Array, cohort: Array) -> Array:
    """Give the pool's paths mean zero, so that no effect is left in them, and return the donors.

    Cohorts' effects may differ, so each is centred apart, unless too many groups are alone in one.
    """
    stratum = cohort[pool]
    has_peers = np.bincount(stratum)[stratum] > 1
    if has_peers.sum() < min(max(MIN_DONORS, len(pool) / 2), len(pool)):
        stratum, has_peers = stratum * 0, np.full(len(pool), len(pool) > 1)
    for code in np.unique(stratum[has_peers]):
        groups = pool[stratum == code]
        paths[groups] -= paths[groups].mean(axis=0)
        paths[groups] *= np.sqrt(len(groups) / (len(groups) - 1))
    return np.asarray(pool[has_peers])


def with_lasting_units(panel: Panel, groups: Array) -> Panel:
    """Where no unit is seen twice, let each cohort of each group stand in for its units."""
    index = panel.index
    if index.is_grid or not panel.design.is_absorbing or panel.rows_by_unit.max() > 1:
        return panel
    code = panel.cohort_codes
    unit = crossed(groups, code)
    first = first_positions(unit)
    design = replace(panel.design, cohorts=replace(panel.cohorts, code=code[first]))
    lasting = replace(index, units=index.units[index.unit[first]], unit=unit)
    return replace(panel, index=lasting, design=design)


def event_study_residuals(panel: Panel) -> Array:
    panel = replace(panel, clusters=(Clustering.of_units(panel.spec.unit, panel.index),))
    columns = list(panel.covariates.values())
    if panel.design.is_absorbing:
        model = LinearModel.of(panel, [panel.cohort_codes], columns)
        event = binned(model.time - panel.cohorts.dates[model.pieces.cohort], None)
        codes = dummy_codes(np.isfinite(event), event)
        dummies = indicator(codes, int(codes.max()) + 1)
    else:
        model = LinearModel.of(panel, [], [*columns, panel.treatment.astype(float)])
        dummies = model.no_regressors
    within = model.within(np.ones(model.pieces.n_slots, dtype=bool))
    return model.pieces.scatter(within.residuals(within.solve(model.effects, dummies)))
