"""The effect of a continuous treatment as a function of its dose.

Units of cohort g receive a dose D from period g on. Under parallel trends, the effect of dose d on
those who receive it is

    ATT(g, t, d) = E[Y_t − Y_{g−1} | G = g, D = d] − E[Y_t − Y_{g−1} | untreated].

The first term is fitted by a spline within each cohort. The curve averages over a cohort's treated
periods, and then over cohorts by their size. Its slope is the causal response to more dose only
under *strong* parallel trends: units with different doses would have responded alike to the same
dose. The errors hold the cohorts' sizes and the knots fixed.

Callaway, Goodman-Bacon and Sant'Anna (2024), "Difference-in-differences with a continuous
treatment"; textbook, section 7.4.1.2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.att_gt.means import mean_contrasts
from did.engines.att_gt.method import GroupTime
from did.engines.base import CURVES, SLOPE_BY_EVENT, Fit, Table
from did.engines.direct import from_influence
from did.engines.doses.curves import Curves, fit_curves
from did.engines.traits import Traits
from did.errors import DidError, Note, counted
from did.inference.evidence import Offer
from did.numerics import Array
from did.numerics.splines import Spline

N_DOSES = 21
_SLOPE = Note(
    "causal slope",
    "Each point of the curve is the effect of a dose on those who got it. Its slope is the effect "
    "of a larger dose only if units with different doses would respond alike to the same one "
    "(strong parallel trends). Otherwise it also reflects who gets which dose, and no lead can "
    "tell.",
)


@dataclass(frozen=True, kw_only=True)
class DoseResponse(GroupTime):
    """The effect of a continuous treatment and its slope, as functions of the dose.

    >>> import did
    >>> df = did.simulate(600, 4, effect=0, noise=0).eval("dose = treat * (1 + unit % 10)")
    >>> res = did.dose_response("I(y + dose**2) ~ dose | unit + time", df, doses=[2, 5])
    >>> res.aggregate("slope").params.round(6).tolist()
    [4.0, 10.0]

    The dose is 0 until it starts and then stays the same. With ``cohort=``, it may also be constant
    within each unit. ``aggregate("dose")`` is the curve and ``aggregate("slope")`` its derivative,
    each with a band and a mean over the treated. The event study is of receiving any dose, and
    ``details("slope_by_event")`` is that of the mean slope. It needs untreated units and a panel,
    whose incomplete units are dropped, and takes no covariates.

    Options
    -------
    degree, knots : those of the spline. ``knots`` is a number, which are set at quantiles.
    doses : those at which to report; by default 21, from the 5th to the 95th percentile.
    """

    name = "dose_response"
    title = "Dose response, Callaway, Goodman-Bacon and Sant'Anna (2024)"
    cites = ("callaway2024",)
    traits = Traits(fixed_base={"base": "universal"}, has_counterfactual=False)
    takes_cross_sections = False
    takes_covariates = False
    reads_doses = True
    offers = GroupTime.offers | Offer.PLACES

    degree: int = 3
    knots: int = 0
    doses: float | tuple[float, ...] | None = None
    control: Literal["never", "not_yet", "later"] = "not_yet"

    def check(self) -> None:
        super().check()
        if not self.panel or self.unbalanced != "drop":
            raise DidError(
                "dose_response follows complete units, so it takes no panel=False or unbalanced=."
            )
        if self.degree < 1:
            raise DidError("A curve needs degree=1 or more.")

    def prepare(self, panel: Panel) -> Panel:
        if "dose" not in panel.columns:
            raise DidError("dose_response needs the dose as its treatment: y ~ dose | id + year.")
        if panel.covariates:
            raise DidError(
                "dose_response takes no covariates; by= gives a curve for each subgroup."
            )
        return super().prepare(panel)

    def estimate(self, panel: Panel) -> Fit:
        sample, plan = self._planned(panel)
        if sample.weights_vary:
            raise DidError("dose_response needs weights that are fixed for each unit.")
        fit = self._fit(sample, plan, mean_contrasts(sample, plan, "reg", self.collector))
        dose = panel.columns["dose"][:, 0]
        is_treated = sample.dates[panel.cohorts.code] <= sample.panel.span[1]
        doses = dose[is_treated & (sample.panel.rows_by_unit > 0)]
        if (n_doses := len(np.unique(doses))) <= self.degree + self.knots:
            raise panel.error(
                f"The treated have {counted(n_doses, 'dose')}, too few for this curve. Lower "
                "degree= or knots=, or use did.att_gt for a single dose."
            )
        curves = fit_curves(sample, plan, dose, Spline.over(doses, self.degree, self.knots))
        is_ever_untreated = panel.cohorts.dates[panel.cohorts.code] > panel.span[0]
        grid = self._grid(dose[(dose > 0) & is_ever_untreated])
        extras = self._tables(sample.panel, curves, grid)
        spline = f"a spline of degree {self.degree} with {counted(self.knots, 'knot')}"
        estimates = extras[CURVES].estimates
        assert estimates is not None
        return replace(
            fit,
            panel=fit.panel.noting(_SLOPE, *_extrapolated(sample.panel, curves, grid)),
            facts=fit.facts | {"Curve": f"{spline} in {panel.spec.treatment}"},
            overall=estimates.take(np.array([len(grid)])),
            overall_meaning="mean over each cohort's treated periods, and then over treated units",
            extras=extras,
            summing=None,
        )

    def _grid(self, doses: Array) -> Array:
        """Take all units' doses, so that subgroups and deletions report at the same ones."""
        if self.doses is None:
            ends = np.quantile(doses, [0.05, 0.95])
            digits = 2 - int(np.floor(np.log10(np.ptp(ends) or ends[1])))
            grid = np.linspace(ends[0], ends[1], N_DOSES).round(digits)
            return np.unique(grid.clip(doses.min(), doses.max()))
        grid = np.unique(np.array(self.doses, dtype=float))
        slack = 1e-9 * doses.max()
        if not doses.min() - slack <= grid[0] <= grid[-1] <= doses.max() + slack:
            raise DidError(
                f"doses= must lie among the treated's, {doses.min():g} to {doses.max():g}."
            )
        return grid

    def _tables(self, panel: Panel, curves: Curves, grid: Array) -> dict[str, Table]:
        """Each curve's rows end with its mean, which has no dose."""
        n_terms, size = len(curves.spline), len(grid) + 1
        weights = np.zeros((n_terms + 2, 2 * size))
        for order in (0, 1):
            weights[:n_terms, order * size :][:, : len(grid)] = curves.spline.at(grid, order)
            weights[n_terms + order, (order + 1) * size - 1] = 1
        estimates = from_influence(self, panel, curves.values, curves.influence).combine(weights)
        keys = {"curve": np.repeat(["dose", "slope"], size), "dose": np.tile([*grid, np.nan], 2)}
        by_event = from_influence(self, panel, curves.slopes, curves.slopes_influence)
        return {
            CURVES: Table(pd.DataFrame(keys), estimates),
            SLOPE_BY_EVENT: Table(pd.DataFrame({"event": curves.events}), by_event, band=True),
        }


def _extrapolated(panel: Panel, curves: Curves, grid: Array) -> list[Note]:
    low, high = curves.shared_range
    count = np.count_nonzero((grid < low * (1 - 1e-9)) | (grid > high * (1 + 1e-9)))
    message = (
        f"At {counted(int(count), 'dose')}, the curve extrapolates for some cohort, none of whose "
        f"units has so small or so large a {panel.spec.treatment}."
    )
    return [Note("extrapolated", message)] if count else []
