"""One local projection: its sample of entering units and clean controls, and its regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Literal

import numpy as np

from did.data.panel import Panel, not_finite
from did.engines.base import Method
from did.errors import Note, counted
from did.inference.regression import clustered_factor
from did.numerics import Array
from did.numerics.codes import crossed, is_nested
from did.numerics.least_squares import LeastSquares, least_squares
from did.numerics.matrices import ratio, shifted

_ROWS_TO_REFUTE = 1000  # so few show, as a rule, that the places are not nested in clusters


@dataclass(frozen=True, kw_only=True)
class Projection:
    """The coefficient on entering treatment, with each unit's ``influence`` on it.

    ``mass`` is the weight of the entering rows that have a clean control. The outcome is the mean
    change to the ``events``, and ``slopes`` are the controls', NaN for those left out as collinear.
    """

    events: tuple[int, ...]
    estimate: float
    slopes: Array
    influence: Array
    mass: float
    n_treated: int
    n_control: int

    @property
    def kept_controls(self) -> Array:
        return np.asarray(np.isfinite(self.slopes))


@dataclass(frozen=True, kw_only=True)
class Rows:
    """A regression's rows: units in a ``period`` in which they enter, or are clean controls."""

    unit: Array
    period: Array
    place: Array
    enters: Array
    weights: Array
    controls: list[Array]
    change: Array

    @cached_property
    def share(self) -> Array:
        """The weighted share of each row's place that enters."""
        entering = np.bincount(self.place, self.weights * self.enters)
        return np.asarray((entering / np.bincount(self.place, self.weights))[self.place])

    @cached_property
    def is_compared(self) -> Array:
        return np.asarray(
            (self.share > 0) & (np.bincount(self.place, ~self.enters) > 0)[self.place]
        )

    def with_controls(self, kept: Array) -> Rows:
        return replace(self, controls=[self.controls[k] for k in np.flatnonzero(kept)])

    def subset(self, chosen: Array) -> Rows:
        return Rows(
            unit=self.unit[chosen],
            period=self.period[chosen],
            place=crossed(self.place[chosen]),
            enters=self.enters[chosen],
            weights=self.weights[chosen],
            controls=[control[chosen] for control in self.controls],
            change=self.change[chosen],
        )


@dataclass(frozen=True, kw_only=True)
class ProjectionRules(Method):
    """
    control : compare with the "not_yet" treated, or only with the "never" treated.
    reweight : True weighs all treated alike. By default a period counts by the variance of its
        treatment, which is more precise if effects are equal.
    base_periods : measure changes from the mean of this many periods before entry, or of "all".
    baseline_outcome : True controls for the outcome in the period before entry; a number k, for
        the k outcomes up to that period.
    lagged_changes : the number of lags of its first difference to control for.
    lags : allows a treatment that turns off, if its effect settles this many periods after a
        change. Units must then have stood still for that long, and stay so until the horizon.
    """

    control: Literal["not_yet", "never"] = "not_yet"
    reweight: bool = False
    base_periods: int | Literal["all"] = 1
    baseline_outcome: bool | int = False
    lagged_changes: int = 0
    lags: int | None = None


class Projections:
    """Arrays are units × observed periods, NaN where unknown.

    A regression needs the outcome in its base period and at its horizon, and the covariates and
    the weight in the period of entry. So a row that lacks one still gives the others.
    """

    def __init__(self, method: ProjectionRules, panel: Panel) -> None:
        panel = _usable_rows(panel, may_skip=method.lags is None)
        self.method, self.panel = method, panel
        self.y = panel.laid_out(np.where(np.isfinite(panel.outcome), panel.outcome, np.nan))
        self.weights = panel.laid_out(np.where(panel.weights > 0, panel.weights, np.nan))
        if panel.design.is_absorbing:  # dates tell the treatment on absent rows too
            self.d = panel.cohorts.treated(panel.index)[:, panel.periods] * 1.0
        else:
            self.d = panel.laid_out(panel.treatment)
        self.y, self.d = np.ascontiguousarray(self.y), np.ascontiguousarray(self.d)
        self.base = np.ascontiguousarray(self._base())
        self.controls = self._controls()
        self._is_seen = np.isfinite(self.y)
        self._is_complete = np.isfinite(sum(self.controls, self.base + self.weights), order="C")
        before = shifted(self.d, 1)
        self._enters, self._stays = (self.d == 1) & (before == 0), self.d == before
        self._is_untreated = self.d == 0
        codes = crossed(panel.index.period, *(effect.codes for effect in panel.effects))
        # Each period, or each period of a region, has an effect of its own.
        self.place = panel.index.full(codes)[:, panel.periods]
        self.units_used = np.zeros(len(self.y), dtype=bool)
        self.uncompared = 0  # treated rows whose entry has no clean control at their horizon

    @property
    def n_places(self) -> int:
        """Count the places that can move an estimate: all, or without controls those entered."""
        if self.controls:
            return int(self.place.max()) + 1
        enters = self.d[:, 1:] > self.d[:, :-1]
        return int(np.count_nonzero(np.bincount(self.place[:, 1:][enters])))

    @property
    def has_gaps(self) -> bool:
        is_seen = np.isfinite(self.y)
        return not is_seen[np.ix_(is_seen.any(axis=1), is_seen.any(axis=0))].all()

    def _controls(self) -> list[Array]:
        """The covariates, then the lagged outcomes, then the lagged changes."""
        method, y = self.method, self.y
        controls = [self.panel.laid_out(values) for values in self.panel.covariates.values()]
        controls += [shifted(y, lag + 1) for lag in range(method.baseline_outcome)]
        controls += [
            shifted(y, lag + 1) - shifted(y, lag + 2) for lag in range(method.lagged_changes)
        ]
        return controls

    def _base(self) -> Array:
        """The outcome from which a change is measured, for an entry in each period."""
        count = self.method.base_periods
        if isinstance(count, int):
            lags = range(1, min(count, self.y.shape[1]) + 1)
            return np.asarray(np.mean([shifted(self.y, lag) for lag in lags], axis=0))
        # A mean over fewer periods than the others' would not cancel the period effects.
        is_measured = np.isfinite(self.y).any(axis=0)
        totals = np.cumsum(np.where(is_measured, self.y, 0), axis=1)
        return shifted(ratio(totals, np.cumsum(is_measured), np.nan), 1)

    def _roles(self, events: Sequence[int]) -> tuple[Array, Array]:
        """Mark the unit-periods that enter treatment, and their clean controls."""
        d, lags, enters, stays = self.d, self.method.lags, self._enters, self._stays
        if lags is None:
            stays = stays & shifted(self._is_untreated, -max(*events, 0), False)
        else:
            before = shifted(d, 1)
            back = range(2, min(lags + max(-min(events), 1), d.shape[1]) + 1)
            still = [shifted(d, k) == before for k in back]
            still += [shifted(d, -k) == d for k in range(1, max(events) + 1)]
            stood_still = np.all(still, axis=0)
            enters, stays = enters & stood_still, stays & stood_still
        if self.method.control == "never":
            stays &= ~np.any(d == 1, axis=1, keepdims=True)
        return enters, stays

    def _marks(self, events: Sequence[int]) -> tuple[Array, Array]:
        """Mark the unit-periods that are in the regression, and those that enter treatment."""
        enters, stays = self._roles(events)
        used = (enters | stays) & self._is_complete
        for event in events:
            used &= shifted(self._is_seen, -event, False)
        return used, enters

    def rows(self, events: Sequence[int]) -> Rows:
        return self._rows(events, *self._marks(events))

    def _rows(self, events: Sequence[int], used: Array, enters: Array) -> Rows:
        flat = np.flatnonzero(used)
        unit, period = np.divmod(flat, used.shape[1])
        change = reduce(np.add, (self.y.take(flat + event) for event in events)) / len(events)
        return Rows(
            unit=unit,
            period=period,
            place=crossed(self.place[unit, period]),
            enters=enters.take(flat),
            weights=self.weights[unit, period],
            controls=[control[unit, period] for control in self.controls],
            change=change - self.base.take(flat),
        )

    def fit(self, events: Sequence[int]) -> Projection | None:
        """Regress the mean change to these event times, or return None if that cannot be done."""
        used, enters = self._marks(events)
        # Without controls, a period that nobody enters in counts only in the degrees of freedom.
        matters = used if self.controls else used & (used & enters).any(axis=0)
        rows = self._rows(events, matters, enters)
        if not len(rows.unit):
            return None
        unit, place, weights = rows.unit, rows.place, rows.weights
        treated, is_compared = rows.enters, rows.is_compared
        if len(events) == 1 and events[0] >= 0:
            self.uncompared += int(np.sum(treated & ~is_compared))
        mass = float(weights @ (treated & is_compared))
        if self.method.reweight:
            weights = weights / np.where(is_compared, 1 - rows.share, 1)
        columns = [*rows.controls, treated]
        regression, outcome = _regress_within(place, columns, rows.change, weights)
        units = np.asarray(used.any(axis=1))
        factor = self._small_sample_factor(int(regression.kept.sum()), used, units, rows)
        if not (mass and regression.kept[-1]) or np.isnan(factor):
            return None
        may_be_exact = max(events) < 0 and self.controls
        if may_be_exact and np.std(regression.residuals / weights**0.5) <= 1e-9 * np.std(outcome):
            return None  # the lagged outcomes fit this lead by construction
        self.units_used |= units
        by_row = regression.influence()[:, -1]
        coefficients = np.full(len(columns), np.nan)
        coefficients[regression.kept] = regression.coefficients
        return Projection(
            events=tuple(events),
            estimate=coefficients[-1],
            slopes=coefficients[:-1],
            influence=np.bincount(unit, by_row, len(self.y)) * np.sqrt(factor),
            mass=mass,
            n_treated=int(np.sum(treated & is_compared)),
            n_control=int(np.sum(~treated & is_compared)),
        )

    def on_periods(self, regression: Projection) -> Array:
        """Return entries × periods: each outcome's weight in the change, net of its own lags' fit.

        A base of all earlier periods is left out, since it differs between units with gaps.
        """
        method, size = self.method, self.y.shape[1]

        def lagged(lag: int) -> Array:
            return np.eye(size, k=-lag)

        weights = np.mean([lagged(-event) for event in regression.events], axis=0)
        if isinstance(method.base_periods, int):
            weights -= np.mean([lagged(k + 1) for k in range(method.base_periods)], axis=0)
        lags = [lagged(k + 1) for k in range(method.baseline_outcome)]
        lags += [lagged(k + 1) - lagged(k + 2) for k in range(method.lagged_changes)]
        slopes = np.nan_to_num(regression.slopes[len(self.panel.covariates) :])
        return np.asarray(weights - sum(b * lag for b, lag in zip(slopes, lags, strict=True)))

    def _small_sample_factor(self, n_slopes: int, used: Array, units: Array, rows: Rows) -> float:
        """As in reghdfe, effects that lie within clusters cost no degree of freedom."""
        cluster = self.panel.index.full(np.asarray(self.panel.clusters[0].codes))[:, 0]
        some = slice(_ROWS_TO_REFUTE)
        if is_nested(rows.place[some], cluster[rows.unit[some]]) and is_nested(
            self.place[used], cluster[np.nonzero(used)[0]]
        ):
            n_effects = 1
        elif self.panel.effects:
            n_effects = int(np.count_nonzero(np.bincount(self.place[used])))
        else:
            n_effects = int(np.count_nonzero(used.any(axis=0)))
        n_clusters = np.count_nonzero(np.bincount(cluster[units]))
        return clustered_factor(int(np.count_nonzero(used)), n_slopes + n_effects, int(n_clusters))

    def sample(self) -> Panel:
        """Return the rows that had a part, with notes on those that had less than a full one."""
        panel, notes = self.panel, []
        if self.uncompared:
            rows = counted(self.uncompared, "treated row")
            message = f"Left out of the effects: {rows} with no clean control at their horizon."
            notes.append(Note("no comparison", message, cells=self.uncompared))
        known = np.isfinite(sum(map(panel.laid_out, panel.covariates.values()), self.weights))
        count = np.count_nonzero(np.isfinite(self.y) & ~known)
        if count:
            message = (
                f"No unit enters or is a control in the {counted(count, 'row')} that lack a "
                "covariate or a weight; their outcomes still count."
            )
            notes.append(Note("missing", message, cells=int(count)))
        panel = panel.drop(not_finite(panel.outcome), "missing", f"with no {panel.spec.outcome}")
        panel = panel.drop_units(~self.units_used, "no comparison", "that enter no regression")
        return panel.noting(*notes)


def _regress_within(
    place: Array, columns: list[Array], outcome: Array, weights: Array
) -> tuple[LeastSquares, Array]:
    """Regress with an effect for each place. Return the fit, and the outcome net of the effects."""
    raw = np.array([*columns, outcome])
    raw -= raw[:, :1].copy()  # the effects absorb a constant, and a large one would cost digits
    totals = np.array([np.bincount(place, weights * values) for values in raw])
    net = raw - (totals / np.bincount(place, weights))[:, place]
    return least_squares(net[:-1].T, net[-1], weights, sizes=raw[:-1] ** 2 @ weights), net[-1]


def _usable_rows(panel: Panel, may_skip: bool) -> Panel:
    """Drop the rows with no treatment or a weight of 0. Where the outcome is measured only every
    few periods, and treatments in between do not matter, drop the periods without it too.
    """
    spec, index = panel.spec, panel.index
    if panel.design.treatment is not None:
        unknown = not_finite(panel.design.treatment)
        panel = panel.drop(unknown, "missing", f"with no {spec.treatment}")
    panel = panel.drop(panel.weights == 0, "missing", f"where {spec.option('weights')} is 0")
    measured = index.periods_in(panel.used & np.isfinite(panel.outcome))
    if not may_skip or len(set(np.diff(measured))) != 1:
        return panel
    why = f"of periods with no {spec.outcome}, which event time skips"
    return panel.drop(~np.isin(index.period, measured), "missing", why)
