"""Stacked DID, as in the appendix of Gardner (2021).

Each cohort gets a data set of its own: a window around its adoption, with units untreated
throughout it. The data sets are stacked and fitted with their own unit and period effects. The
static coefficient weighs cohort c by π_c(1 − π_c)ρ_c, its treated share's variance times its size.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.base import Fit, Table, coefficient_table, event_unit
from did.engines.comparison import without_always_treated
from did.engines.linear import LinearModel
from did.engines.notes import collinear_covariates, no_carry_over
from did.engines.reading import ABSORBING
from did.engines.regressions.events import unidentified
from did.engines.regressions.least_squares import LeastSquares, Regression
from did.engines.regressions.stacks import Stack, copied, stack_up
from did.engines.regressions.twfe import event_cells, static_coefficient
from did.engines.thin_samples import few_changing
from did.engines.traits import Traits, placed
from did.engines.vocabulary import check_ends
from did.errors import DidError, Note, counted, listing
from did.inference.cells import CellModel
from did.numerics import Array
from did.numerics.codes import dummy_codes, first_positions, group_totals
from did.numerics.fixed_effects import Within


@dataclass(frozen=True, kw_only=True)
class Stacked(LeastSquares):
    """Stacked DID: one clean comparison per cohort, fitted in one regression.

    ``res.details("weights")`` gives the weight that ``att`` puts on each cohort and event time.

    >>> import did
    >>> res = did.stacked("l_homicide ~ post | sid + year", did.datasets.castle(), window=(-3, 1))
    >>> round(float(res.details("weights")["weight"].sum()), 6)
    1.0

    Options
    -------
    window : (lo, hi), the event times in each data set. Cohorts that are not seen throughout it
        are left out. By default, the widest that every cohort covers.
    control : the "never" treated, or also those "not_yet" treated by the end of the window.
    reweight : True scales each data set's controls to the weight of its treated, so that cohorts
        count by their size. Units with gaps in a window are left out of it, and in a panel with
        fixed weights ``att`` is then the ATT over the window.
    exits : "refuse" a treatment that turns off, or count rows after an exit as "untreated", as
        Gardner does.
    """

    name = "stacked"
    title = "Stacked DID, as in Gardner (2021)"
    traits = Traits(compared_on=placed(7, *ABSORBING), overall="coefficient", leads="dummies")

    window: tuple[float | None, float | None] | None = None
    control: Literal["never", "not_yet"] = "never"
    reweight: bool = False
    exits: Literal["refuse", "untreated"] = "refuse"

    def check(self) -> None:
        super().check()
        check_ends("window", self.window)

    def require_design(self, panel: Panel) -> None:
        if panel.design.kind != "on/off":
            super().require_design(panel)
        elif self.exits == "refuse":
            raise DidError(
                f"stacked needs a treatment that stays on, but {panel.design.evidence}. Use "
                "method='did_l', or exits='untreated' if past treatment has no effect."
            )

    def estimate(self, panel: Panel) -> Fit:
        panel, dates = without_always_treated(panel.complete(), anticipation=0)
        stacks, (low, high), notes = self._stacks(panel, dates)
        panel, stacked = self._stacked(panel.noting(*notes), stacks, (low, high))
        keys = [stacked.cohort_codes]
        if not panel.design.is_absorbing:
            keys.append((stacked.treatment == 1).astype(np.intp))
            panel = panel.noting(no_carry_over(panel))
        stacked, model, within = self.linear_model(stacked, keys, list(stacked.covariates.values()))
        event = np.round(model.time - stacked.cohorts.dates[model.pieces.cohort], 9)
        has_left = (event >= 0) & (model.pieces.by_slot(keys[-1]) == 0) & (len(keys) > 1)
        event = np.where(np.isfinite(event) & (model.pieces.counts > 0) & ~has_left, event, np.nan)
        static = self.regress(stacked, model, within, np.where(event >= 0, 0, -1))
        overall = static_coefficient(stacked, static)
        reference = event[event < 0].max()
        regressor = dummy_codes(np.isfinite(event) & (event != reference), event)
        dynamic = self.regress(stacked, model, within, regressor)
        cells, sampling = event_cells(model, event, regressor, dynamic)
        names = list(panel.covariates)
        # Rows that the stacks lose are copies, so they are told of but not counted again.
        copies = [
            Note(note.kind, f"In the stacks: {note}", cells=int(note.is_loss))
            for note in stacked.notes
        ]
        weighting = "size" if self.reweight else "size and variance of treatment"
        return Fit(
            panel.noting(
                *copies,
                *(few_changing(panel) if self.vcov != "hc2" else []),
                *collinear_covariates(names, static.solution),
                *dynamic.notes,
                *unidentified(cells),
            ),
            CellModel(cells, len(cells), panel.span),
            sampling,
            self.facts() | self._design(panel, stacked, len(stacks), (low, high), reference),
            overall=overall,
            overall_name="Stacked",
            overall_meaning=f"the static coefficient, which weighs cohorts by {weighting}",
            extras=coefficient_table(names, static.estimates)
            | {"weights": Table(_implied_weights(model, within, static, event))},
        )

    def _stacked(
        self, panel: Panel, stacks: list[Stack], window: tuple[float, float]
    ) -> tuple[Panel, Panel]:
        """Return the rows that some stack uses, and the stacks."""
        in_some = np.any([np.outer(own.cohorts, own.periods) for own in stacks], axis=0)
        outside = ~in_some[panel.cohort_codes, panel.index.period]
        panel = panel.drop(outside, "window", "outside events {:g} to {:g}".format(*window))
        stacked = stack_up(panel, stacks, self.reweight)
        if self.reweight and panel.index.is_grid:
            panel = panel.drop(~copied(panel, stacked), "unbalanced", "that are left in no stack")
        return panel, stacked

    def _design(
        self,
        panel: Panel,
        stacked: Panel,
        count: int,
        window: tuple[float, float],
        reference: float,
    ) -> dict[str, str]:
        control = "never treated" if self.control == "never" else "untreated throughout the window"
        return {
            "Stacks": f"{counted(count, 'cohort')}, events {window[0]:g} to {window[1]:g}, "
            f"{counted(stacked.n_rows, 'row')} in all",
            "Comparison group": control + (", reweighted to the treated" if self.reweight else ""),
            "Base period": f"fixed: event {reference:g}; for the overall effect, all leads",
            "Event time": event_unit(panel),
        }

    def _stacks(
        self, panel: Panel, dates: Array
    ) -> tuple[list[Stack], tuple[float, float], list[Note]]:
        points, present = panel.index.timeline.points, panel.cohort_sizes > 0
        latest = dates[present].max()
        if self.control == "never" and np.isfinite(latest):
            raise panel.error("No unit is never treated. Use control='not_yet'.")
        usable = np.flatnonzero(present & (dates < latest))
        if not len(usable):
            raise panel.error("All units are first treated at once, so none is left to compare.")
        times = points[panel.periods]
        first, last = times[0], times[times < latest][-1]
        low, high = self.window or (None, None)
        low = (first - dates[usable]).max() if low is None else low
        high = max((last - dates[usable]).min(), 0) if high is None else high
        low, high = np.round([low, high], 9)
        stacks, left_out = [], []
        for cohort in usable:
            event = np.round(points - dates[cohort], 9)
            periods = (event >= low) & (event <= high)
            covers = event[panel.periods[0]] <= low and np.round(last - dates[cohort], 9) >= high
            if covers and np.any(periods & (event < 0)) and np.any(periods & (event >= 0)):
                clean = np.isinf(dates) if self.control == "never" else dates > points[periods][-1]
                stacks.append(Stack(int(cohort), clean | (dates == dates[cohort]), periods))
            else:
                left_out.append(panel.cohorts.name(dates[cohort]))
        if not stacks:
            raise panel.error(f"No cohort is seen, with controls, from event {low:g} to {high:g}.")
        message = (
            f"Not seen throughout the window, and so not stacked: cohorts {listing(left_out)}."
        )
        return stacks, (low, high), [Note("cohorts left out", message)] if left_out else []


def _implied_weights(
    model: LinearModel, within: Within, static: Regression, event: Array
) -> pd.DataFrame:
    """The static coefficient weighs a cell by its rows' total of the residualised treatment."""
    last = np.eye(len(static.estimates))[:, -1:]
    on_slots, on_covariates = np.split(
        static.solution.coefficient_loading(last)[:, 0], [len(event)]
    )
    weights = within.slot_gram @ on_slots + within.slot_sums[:, :-1] @ on_covariates
    cohort = model.panel.cohorts.dates[model.pieces.cohort]
    cell = dummy_codes(event >= 0, cohort, event)
    first = first_positions(cell)
    totals = group_totals(cell, weights)
    return pd.DataFrame({"cohort": cohort[first], "event": event[first], "weight": totals})
