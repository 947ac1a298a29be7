"""The interaction-weighted estimator (Sun and Abraham, 2021).

Regress on one dummy for each cohort and event time, so that no treated row serves as a control,
and average the coefficients with the cohorts' shares of the rows, taken as fixed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from did.data.panel import Panel
from did.engines.base import Fit, coefficient_table, event_unit
from did.engines.comparison import with_comparison_group
from did.engines.notes import collinear_covariates, no_carry_over
from did.engines.reading import ABSORBING, BINARY
from did.engines.regressions.events import (
    base_period_fact,
    binned,
    chosen_references,
    last_leads,
    unidentified,
)
from did.engines.regressions.least_squares import LeastSquares
from did.engines.thin_samples import few_changing, single_unit_cohorts, small_cohorts
from did.engines.traits import Traits, placed
from did.errors import DidError
from did.inference.cells import CellModel, Cells
from did.numerics import Array
from did.numerics.codes import dummy_codes, first_positions, group_totals


@dataclass(frozen=True, kw_only=True)
class SunAbraham(LeastSquares):
    """Sun and Abraham's event study, with the never treated (or the last cohort) as controls.

    >>> import did
    >>> res = did.sun_abraham("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> round(res.att.estimate, 6)
    0.110383

    Options
    -------
    reference : the omitted event time, or a list of them; by default each cohort's last period
        before adoption. "untreated" omits all untreated rows, which gives Gardner's aggregated
        estimator and also allows a treatment that turns off.
    bin : (lo, hi) pools each cohort's earlier event times into lo and later ones into hi.
    """

    name = "sun_abraham"
    title = "Interaction-weighted event study, Sun and Abraham (2021)"
    traits = Traits(compared_on=placed(6, *ABSORBING), leads="dummies")

    reference: float | tuple[float, ...] | Literal["untreated"] | None = None
    bin: tuple[float | None, float | None] | None = None

    def check(self) -> None:
        super().check()
        if self.reference == "untreated" and self.bin and self.bin[0] is not None:
            raise DidError("With reference='untreated' there are no leads; use bin=(None, hi).")

    def accepts(self, panel: Panel) -> bool:
        return panel.design.kind in (BINARY if self.reference == "untreated" else ABSORBING)

    def estimate(self, panel: Panel) -> Fit:
        panel, dates, stand_in = with_comparison_group(panel.complete(), anticipation=0)
        keys = [panel.cohort_codes]
        if not panel.design.is_absorbing:
            keys.append((panel.treatment == 1).astype(np.intp))
            panel = panel.noting(no_carry_over(panel))
        panel, model, within = self.linear_model(panel, keys, list(panel.covariates.values()))
        pieces = model.pieces
        cohort = dates[pieces.cohort]
        event = binned(model.time - cohort, self.bin)
        in_cell = np.isfinite(event) & (pieces.counts > 0)
        if self.reference == "untreated":
            in_cell &= (event >= 0) & (pieces.by_slot(keys[-1]) == 1 if len(keys) > 1 else True)
        if not np.any(in_cell & (event >= 0)):
            raise panel.error("No treated row has a comparison group.")
        is_reference = self._references(pieces.cohort, np.where(in_cell, event, np.nan))
        regressor = dummy_codes(in_cell & ~is_reference, cohort, event)
        regression = self.regress(panel, model, within, regressor)
        cell = dummy_codes(in_cell, cohort, model.time)
        first = first_positions(cell)
        values, sampling = regression.as_cells(regressor[first])
        controls = np.bincount(pieces.period, pieces.counts * np.isinf(cohort))
        cells = Cells.of(
            event[first],
            values,
            cohort=cohort[first],
            time=model.time[first],
            mass=group_totals(cell, within.slot_weights),
            n_treated=group_totals(cell, pieces.counts),
            n_control=controls[pieces.period[first]],
            reference=regressor[first] < 0,
        )
        names = list(panel.covariates)
        notes = [*collinear_covariates(names, regression.solution), *regression.notes]
        facts = {
            "Comparison group": f"the last cohort ({stand_in})" if stand_in else "never treated",
            "Base period": base_period_fact(cells, self.bin),
            "Event time": event_unit(panel),
        }
        notes += few_changing(panel) + small_cohorts(panel) if self.vcov != "hc2" else []
        return Fit(
            panel.noting(*notes, *unidentified(cells), *single_unit_cohorts(panel)),
            CellModel(cells, len(cells), panel.span),
            sampling,
            self.facts() | facts,
            extras=coefficient_table(names, regression.estimates),
        )

    def _references(self, cohort: Array, event: Array) -> Array:
        if self.reference is not None and not isinstance(self.reference, str):
            return chosen_references(event, self.reference)
        return last_leads(cohort, event)
