"""Could the study have found anything? Its power, simulated on its own untreated outcomes.

Each replication draws outcomes with no effect and fits them with the study's method and variance.
An effect is found if the interval leaves out 0. For most methods a constant effect only shifts the
interval, so that one fit gives the whole curve. For the others, each replication is fitted at a few
sizes, between which the interval's ends are interpolated.

Burlig, Preonas and Woerman (2020), "Panel data and experimental design", Journal of Development
Economics 144, make the case for simulating from serially correlated data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from did.api import caller_scope, engine_named, prepare, specify_fit, warn_of_losses, without
from did.checks.findings import Findings, page_of
from did.checks.power.draws import Draws
from did.checks.power.group_paths import GroupPaths
from did.checks.power.own_errors import BothStages, OwnErrors
from did.checks.power.planning import is_planned, moved_into_the_past
from did.checks.power.whole_outcomes import WholeOutcomes, WholeShares
from did.checks.shared.errors import MIN_DONORS
from did.checks.shared.group_periods import has_lasting_groups
from did.checks.shared.simulating import (
    Simulating,
    fitted_effect,
    own_options,
    require_errors_on_all_rows,
)
from did.data.panel import Clustering, Panel
from did.engines.base import Method
from did.errors import DidError, Note
from did.formula import Spec
from did.numerics import Array
from did.progress import shown, track
from did.report.canvas import Canvas, as_key, ink
from did.report.numbers import frame_section, level
from did.report.page import Section
from did.results.context import working

if TYPE_CHECKING:
    from matplotlib.axes import Axes

N_EFFECTS, N_SHOWN = 41, 9
_SIZES = np.array([0, 1, 2, 4])  # fitted, in half-widths of the interval, where it does not shift
_SEARCHED = 12  # half-widths


@dataclass(frozen=True, kw_only=True)
class _Options(Simulating):
    name = "power"

    power: float = 0.8
    replications: int = 500
    follow_up: int | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Power(Findings):
    """``mde`` is the smallest effect that is found with probability ``power``, and ``size`` the
    chance of finding one where there is none. ``tidy()`` has the power curve.
    """

    mde: float
    power: float
    size: float


def power(formula: str | Spec, data: Any, method: str = "auto", **options: Any) -> Power:
    """Simulate the minimum detectable effect and the power curve, with this study's own errors.

    >>> import did
    >>> reach = did.power("l_homicide ~ post | sid + year", did.datasets.castle(), replications=50)
    >>> round(reach.mde, 1), list(reach.tidy().columns)
    (0.1, ['effect', 'power', 'monte_carlo_error'])

    The effect is the same on every treated row: in the outcome's units, per unit of the treatment,
    or in logs with family="poisson". Before the policy, give past data, with the planned adoption
    dates in ``cohort=`` and 1 as the treatment.

    method : any of ``did.fit``'s, with its options, such as ``vcov`` and ``alpha``, but for ``by``.
    power : the chance with which ``mde`` is found; 0.8 by default.
    replications : 500 by default, which gives ``mde`` to about 3%.
    event : an event time, for the power of its test instead of the overall effect's.
    follow_up : for planned dates, the number of treated periods that the last cohort will have.
    """
    spec = specify_fit(formula, options | ({} if method == "auto" else {"method": method}))
    chosen = own_options(_Options, dict(spec.options))
    fitted = without(spec, "power", "replications", "event", "follow_up")
    if len(spec.outcomes) > 1:
        raise DidError("power takes one outcome at a time.")
    panel, facts = prepare(fitted, data, caller_scope(), for_fit=True, for_plan=True)[0], {}
    if is_planned(panel):
        panel, facts["Planned study"] = moved_into_the_past(panel, chosen.follow_up)
    elif chosen.follow_up:
        raise DidError("follow_up= is for adoption dates that all lie after the data; drop it.")
    with working(chosen.progress):
        result = fitted_effect(panel, chosen.event, chosen.seed)[0]
        require_errors_on_all_rows(result.notes)
        engine = engine_named(result.method).from_options(dict(without(fitted, "method").options))
        draws = _draws_for(panel, engine)
        intervals = _Simulation(panel, draws, chosen).intervals()
    warn_of_losses(result.notes)
    target = "the overall effect" if chosen.event is None else f"event {chosen.event:g}"
    facts |= {
        "Test": f"of {target} by {result.method}, two-sided at {level(1 - chosen.alpha)}",
        "Standard errors": result._context.facts["Standard errors"],
        "Simulated": f"{len(intervals.ends):,} studies, in which {draws.words}",
    }
    sample = replace(panel.complete(), spec=spec, notes=tuple(n for n in result.notes if n.is_loss))
    axis = f"Effect on {draws.scale(spec.outcome)}"
    return _findings(sample.noting(*draws.caveats), intervals, chosen, facts, axis)


def _draws_for(panel: Panel, method: Method) -> Draws:
    if "eligible" in panel.columns:  # which may have to date the policy
        panel = method.prepare(panel)
    panel = panel.complete()
    if method.vcov in ("hetero", "iid") and panel.n_clusters < 2 * MIN_DONORS:
        panel = replace(panel, clusters=(Clustering.of_rows(panel.index),))
    family, way = getattr(method, "family", "linear"), panel.clusters[0]
    if family != "linear":
        return WholeOutcomes.of(panel) if family == "poisson" else WholeShares.of(panel)
    if "instrument" in panel.columns:
        return BothStages.of(panel, method.cutoff)
    if way.coordinates is not None or not has_lasting_groups(panel):
        return OwnErrors.of(panel, method.cutoff)
    return GroupPaths.of(panel, is_matched=method.traits.assumption == "factor model")


@dataclass(frozen=True)
class _Intervals:
    """``ends`` are replications × the ``effects`` that were fitted × the lower and upper end."""

    effects: Array
    ends: Array
    largest: float

    def power(self, effects: Array) -> Array:
        left = np.searchsorted(self.effects, effects, "right").clip(1, len(self.effects) - 1) - 1
        share = ((effects - self.effects[left]) / np.diff(self.effects)[left])[:, None]
        ends = (1 - share) * self.ends[:, left] + share * self.ends[:, left + 1]
        return np.asarray(np.mean((ends[..., 0] > 0) | (ends[..., 1] < 0), axis=0))

    def smallest_found(self, power: float) -> float:
        low, high = 0.0, min(_SEARCHED * self.effects[1], self.largest)
        at_ends = self.power(np.array([low, high]))
        if not at_ends[0] < power <= at_ends[1]:
            return np.nan
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (low, middle) if self.power(np.array([middle])) >= power else (middle, high)
        return float(high)


@dataclass(frozen=True)
class _Simulation:
    panel: Panel
    draws: Draws
    chosen: _Options

    def intervals(self) -> _Intervals:
        rng = np.random.default_rng(self.chosen.seed)
        step, shift = self._trial(rng)
        step = min(step, self.draws.largest_effect / (_SIZES[-1] + 1))
        effects = step * (_SIZES if shift is None else _SIZES[:2])
        ends = np.empty((self.chosen.replications, len(effects), 2))
        for row in track(range(len(ends)), "Simulating"):
            drawn, seed = self.draws.untreated(self.panel, rng), int(rng.integers(2**31))
            if shift is None:
                ends[row] = [self._ends(drawn, effect, seed) for effect in effects]
            else:
                ends[row] = self._ends(drawn, 0, seed) + np.array([[0], [shift]])
        has_interval = np.isfinite(ends).all(axis=(1, 2))
        if has_interval.mean() < 0.5:
            raise _no_interval()
        return _Intervals(effects, ends[has_interval], self.draws.largest_effect)

    def _trial(self, rng: np.random.Generator) -> tuple[float, float | None]:
        """Return an effect that moves the interval by about its half-width, and by how much it
        shifts it, if that is all it does.
        """
        for _ in range(10):
            drawn = self.draws.untreated(self.panel, rng)
            null = self._ends(drawn, 0, 0)
            half_width = (null[1] - null[0]) / 2
            probe = half_width if self.draws.adds_effects else 0.1
            moves = self._ends(drawn, probe, 0) - null if np.isfinite(half_width) else null
            if moves.mean() > 1e-9 * half_width:
                only_shifts = self.draws.adds_effects and np.ptp(moves) < 1e-7 * half_width
                return probe * half_width / moves.mean(), half_width if only_shifts else None
        raise _no_interval()

    def _ends(self, drawn: Panel, effect: float, seed: int) -> Array:
        try:
            with shown(False):
                panel = self.draws.with_effect(drawn, effect, seed) if effect else drawn
                estimate = fitted_effect(panel, self.chosen.event, seed)[1]
        except DidError:  # counted among the replications that gave no interval
            return np.full(2, np.nan)
        return np.array([estimate.conf_low, estimate.conf_high])


def _no_interval() -> DidError:
    return DidError(
        "On most simulated outcomes this fit gives no interval that moves with a constant effect, "
        "so it has no power to measure. Print the fit to see why, or choose another event=."
    )


def _findings(
    panel: Panel, intervals: _Intervals, chosen: _Options, facts: dict[str, str], axis: str
) -> Power:
    mde, count = intervals.smallest_found(chosen.power), len(intervals.ends)
    top = 2 * mde if np.isfinite(mde) else 4 * intervals.effects[1]
    effects = np.linspace(0, min(top, intervals.largest), N_EFFECTS)
    rates = intervals.power(effects)
    errors = np.sqrt(rates * (1 - rates) / count)
    table = pd.DataFrame({"effect": effects, "power": rates, "monte_carlo_error": errors})
    verdict = f"The smallest effect found {level(1 - chosen.power)} of the time is {mde:.3g}."
    if np.isnan(mde):
        verdict = f"The power curve does not cross {level(1 - chosen.power)}."
    verdict += f" With no effect, the test rejects {rates[0]:.1%} of the time."
    sections = [
        Section("Minimum detectable effect", remarks=(verdict,)),
        frame_section("Power curve", table.iloc[:: (N_EFFECTS - 1) // (N_SHOWN - 1)]),
    ]
    panel = panel.noting(*_caveats(rates[0], count, chosen))
    return Power(
        mde=mde,
        power=chosen.power,
        size=float(rates[0]),
        _table=table,
        _page=page_of("Power, simulated on this study", panel, sections, facts),
        _draw=partial(plot_power_curve, table, mde, chosen.power, axis),
    )


def _caveats(size: float, count: int, chosen: _Options) -> list[Note]:
    notes, alpha = [], chosen.alpha
    if size > alpha + 2.5 * np.sqrt(alpha * (1 - alpha) / count):
        message = (
            "The test rejects too often where there is no effect, so its power is flattered. With "
            "few clusters, try vcov='moderated'."
        )
        notes.append(Note("oversized test", message))
    if count < chosen.replications:
        message = f"Of {chosen.replications:,} replications, only those with an interval count."
        notes.append(Note("failed replications", message))
    return notes


def plot_power_curve(
    table: pd.DataFrame, mde: float, power: float, axis: str, canvas: Canvas
) -> Axes:
    ax, earlier = canvas.axes(), canvas.reserve(1)
    colour, dashes = canvas.colour(0, earlier), ("-", "--", "-.")[earlier % 3]
    ax.plot(table["effect"], 100 * table["power"], dashes, color=colour, label=canvas.named())
    if np.isfinite(mde):
        corner = [0, mde, mde], [100 * power, 100 * power, 0]
        label = "" if earlier else "minimum detectable effect"
        as_key(ax.plot(*corner, ":", color=ink(0.7), linewidth=1, label=label)[0])
    ax.set_ylim(0, 102)
    ax.set_xlim(0, max(table["effect"].max(), ax.get_xlim()[1] if earlier else 0))
    caption = f"Found {level(1 - power)} of the time: {mde:.3g}" if np.isfinite(mde) else ""
    return canvas.finish(axis, "Power (%)", caption)
