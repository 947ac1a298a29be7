"""The weights that a regression coefficient puts on each cell's treatment effect.

Any of the coefficients is β = Σ s·Y / Σ s·D over units g and periods t. The *score* s is Nε for
the fixed-effects regression, and N_t ε_t − N_{t+1} ε_{t+1} for first differences. Under parallel
trends the untreated outcomes cancel, which leaves (de Chaisemartin and D'Haultfœuille 2020)

    E[β] = Σ w·TE,   w ∝ s·D on treated cells,   or   w ∝ ΔD × (Σ of s from t on) on switches.

Other treatments, lags and event times enter the same way, with their own D, as contamination.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from did.checks.shared.cell_regression import as_cells, cell_weights, centred_outcome, residual
from did.data.panel import Panel, not_finite
from did.engines.linear import LinearModel
from did.engines.reading import Reading
from did.engines.regressions.events import binned
from did.engines.regressions.twfe import Twfe, references
from did.errors import DidError, Note, counted, listing
from did.numerics import Array
from did.numerics.codes import dummy_codes
from did.numerics.matrices import shifted


@dataclass(frozen=True)
class Decomposition:
    """``cells`` has a row per effect: its ``term``, the positions of its ``unit`` and ``period``,
    its ``weight``, and its ``share`` of its term's average effect. The field ``term`` names the one
    whose coefficient is decomposed.
    """

    panel: Panel
    estimate: float
    term: str
    cells: pd.DataFrame
    predictors: dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class Weights(Reading):
    """
    Options
    -------
    regression : "fe", or "fd" for first differences of the outcome, treatment and covariates.
    on : "treated" weighs the effects of treated cells. "switches" weighs those of changes in the
        treatment, which assumes that a unit's effect does not change over time.
    other_treatments : further treatments, as in "d2 + d3", whose effects contaminate the first's.
    lags, lag : add this many lags of the treatment, and decompose the coefficient on ``lag``.
    event : decompose this event time's coefficient in the event study of ``did.twfe``, which
        ``reference`` and ``bin`` shape as they do there.
    predictors : variables that may predict the effects, as in "x + z", to test against the weights.
        ``details("predictors")`` has the tests.
    differenced, treatment_level : with "fd", True says that the columns are already differences.
        For on="treated", ``treatment_level`` then names the treatment in levels.
    """

    name = "twfe_weights"
    as_in_r: ClassVar[bool] = False  # for the R and Stata commands, whose feS weights are not exact

    regression: Literal["fe", "fd"] = "fe"
    on: Literal["treated", "switches"] = "treated"
    other_treatments: str | None = None
    lags: int = 0
    lag: int = 0
    event: float | None = None
    reference: float | tuple[float, ...] | None = None
    bin: tuple[float | None, float | None] | None = None
    predictors: str | None = None
    differenced: bool = False
    treatment_level: str | None = None

    @property
    def is_linear_in_covariates(self) -> bool:
        return True

    def check(self) -> None:
        super().check()
        is_fd, on_switches = self.regression == "fd", self.on == "switches"
        has_event, has_others = self.event is not None, self.lags or self.other_treatments
        if self.lag > self.lags:
            raise DidError(f"lag={self.lag} needs lags={self.lag} or more.")
        if not has_event and (self.reference is not None or self.bin is not None):
            raise DidError(
                "reference= and bin= shape the event study; name a coefficient, as in event=0."
            )
        if has_event and (is_fd or on_switches or has_others):
            raise DidError(
                "event= goes with neither regression='fd', on='switches', lags= nor "
                "other_treatments=."
            )
        if self.differenced and not is_fd:
            raise DidError("differenced=True needs regression='fd'.")
        if self.differenced and (self.cohort or has_others):
            raise DidError(
                "cohort=, lags= and other_treatments= need the data in levels; drop "
                "differenced=True."
            )
        needs_level = self.differenced and not on_switches
        if needs_level != (self.treatment_level is not None):
            raise DidError(
                "treatment_level= names the treatment in levels. Give it when, and only when, "
                "differenced=True and on='treated'."
            )

    def decompose(self, rows: Panel) -> Decomposition:
        if rows.spec.treatment in rows.other_treatments:
            raise DidError(f"other_treatments must be further columns than {rows.spec.treatment}.")
        rows = self._usable(replace(rows, covariates=rows.covariates | rows.other_treatments))
        panel, notes = as_cells(rows)
        treatments = self._treatments(panel)
        if self.lags:
            unknown = ~_all_known(list(treatments.values()))
            why = f"whose treatment is not known for the {counted(self.lags, 'period')} before"
            rows = rows.drop(unknown[rows.index.unit, rows.index.period], "lags", why)
            panel = panel.within(~unknown)
        if self.event is None:
            term = list(treatments)[self.lag]
            others = {name: values for name, values in treatments.items() if name != term}
            panel = replace(panel, covariates=panel.covariates | others)
            estimate, cells, caveats = self._treatment_weights(panel, treatments, term)
        else:
            term = _event_name(self.event)
            estimate, cells, caveats = self._event_weights(panel, term)
        cells["weight"] /= cells["weight"][cells["term"] == term].sum()
        # R's threshold for zero, lowered where there are so many cells that all weights are tiny.
        cells.loc[cells["weight"].abs() < min(1e-10, 1e-6 / len(cells)), "weight"] = 0.0
        cells["share"] /= cells.groupby("term", observed=True)["share"].transform("sum")
        predictors = {name: panel.index.full(x) for name, x in panel.predictors.items()}
        return Decomposition(
            panel=rows.noting(*notes, *caveats),
            estimate=estimate,
            term=term,
            cells=cells,
            predictors=predictors,
        )

    def _usable(self, panel: Panel) -> Panel:
        if self.regression == "fd" and any(effect.slope for effect in panel.spec.fixed_effects):
            raise DidError("regression='fd' takes no trends. Drop them, or use regression='fe'.")
        if "treatment_level" not in panel.columns:
            if self.differenced:
                for name, values in panel.covariates.items():
                    panel = panel.drop(not_finite(values), "missing", f"with no {name}")
            return panel.complete()
        # A row without differences is kept, as the base of the next one.
        unweighted = not_finite(panel.weights) | (panel.weights == 0)
        return panel.drop(unweighted, "missing", f"where {self.weights} is missing or 0")

    def _treatments(self, panel: Panel) -> dict[str, Array]:
        """Return the treatment, its lags, and the covariates that are other treatments."""
        name, values = panel.spec.treatment or "treated", panel.treatment.astype(float)
        if self.lags >= len(panel.index.timeline) - 1 and self.lags:
            raise DidError(f"lags={self.lags} leaves fewer than two periods. Use fewer lags.")
        treatments = {name: values}
        for lag in range(1, self.lags + 1):
            assert panel.present is not None
            treatments[f"{name} lag {lag}"] = shifted(np.where(panel.present, values, np.nan), lag)
        return treatments | {name: panel.covariates[name] for name in panel.other_treatments}

    def _treatment_weights(
        self, panel: Panel, treatments: dict[str, Array], term: str
    ) -> tuple[float, pd.DataFrame, list[Note]]:
        sample, target = panel, treatments[term]
        if self.regression == "fd":
            sample, target = self._first_differences(panel, target)
        residuals, notes = residual(sample, target, term, unit_effects=self.regression == "fe")
        sizes = cell_weights(panel)
        score = sizes * residuals
        variation = np.sum(score * residuals)
        estimate = float(np.sum(score * centred_outcome(sample)) / variation)
        if self.regression == "fd":
            notes += _outside_differences(panel, sample)
            score = score if self.on == "switches" else score - shifted(score, -1, 0)
        elif self.on == "switches":
            score = _from_here_on(score)
            if self.as_in_r:
                score = score / np.where(sizes > 0, _from_here_on(sizes), 1)
                notes.append(_AS_IN_R)
        doses = {name: self._doses(panel, sample, values) for name, values in treatments.items()}
        if not doses[term].any():
            raise panel.error(
                f"No cell has an effect to weigh: {self.treatment_level or term} never changes."
            )
        if self.on == "treated" and doses[term].min() < 0 < doses[term].max():
            notes.append(_BOTH_SIGNS)
        if self.treatment_level:
            total = np.sum(score * doses[term])
            if not np.isclose(total / variation, 1, rtol=1e-4):
                notes.append(_level_mismatch(self.treatment_level, term, total))
        return estimate, _cells_by_term(doses, score, sizes), notes

    def _first_differences(self, panel: Panel, treatment: Array) -> tuple[Panel, Array]:
        columns = [treatment, panel.outcome, *panel.covariates.values()]
        columns = [
            np.where(panel.used & np.isfinite(c), panel.index.full(c), np.nan) for c in columns
        ]
        if not self.differenced:
            columns = [column - shifted(column, 1) for column in columns]
        known = _all_known(columns)
        if not known.any():
            raise panel.error("No unit has a first difference: that takes two adjacent periods.")
        change, outcome, *covariates = columns
        named = dict(zip(panel.covariates, covariates, strict=True))
        return replace(panel, outcome=outcome, covariates=named, used=known), change

    def _doses(self, panel: Panel, sample: Panel, treatment: Array) -> Array:
        """Return what multiplies each cell's effect: the treatment, or its change."""
        if self.on == "treated":
            return np.where(panel.used, panel.columns.get("treatment_level", treatment), 0.0)
        treatment = np.where(panel.used, treatment, np.nan)
        if not self.differenced:
            spans_gaps = self.regression == "fe" and not self.as_in_r
            last = pd.DataFrame(treatment).ffill(axis=1).to_numpy() if spans_gaps else treatment
            treatment = treatment - shifted(last, 1)
        return np.where(sample.used, np.nan_to_num(treatment), 0.0)

    def _event_weights(self, panel: Panel, term: str) -> tuple[float, pd.DataFrame, list[Note]]:
        """Sun and Abraham's (2021) weights, for the event study that ``did.twfe`` fits."""
        event, is_reference, notes = self._event_times(panel)
        estimated = np.isfinite(event) & ~is_reference
        if self.event not in event[estimated]:
            choices = listing([f"{time:g}" for time in np.unique(event[estimated])], 40)
            raise DidError(f"Event {self.event:g} has no coefficient. Choose from {choices}.")
        others = dummy_codes((estimated & (event != self.event)).ravel(), event.ravel())
        by_cell = event[panel.cohorts.code]
        residuals, collinear = residual(
            panel, by_cell == self.event, term, others.reshape(event.shape)
        )
        sizes = cell_weights(panel)
        estimate = np.sum(sizes * residuals * centred_outcome(panel)) / np.sum(sizes * residuals**2)
        has_effect = panel.used & (np.isfinite(by_cell) | (panel.treatment == 1))
        cells = _cells(has_effect, sizes * residuals, sizes)
        times, codes = np.unique(by_cell[has_effect], return_inverse=True)
        cells["term"] = pd.Categorical.from_codes(codes, list(map(_event_name, times)))
        return float(estimate), cells, notes + collinear

    def _event_times(self, panel: Panel) -> tuple[Array, Array, list[Note]]:
        """Return cohorts × periods tables of the event times and of the references."""
        if not panel.design.is_absorbing:
            raise DidError(
                f"event= needs a binary treatment that stays on, but {panel.design.evidence}. "
                "For other treatments, use lags=."
            )
        model = LinearModel.of(panel, [panel.cohort_codes], [])
        cohort, period = model.pieces.cohort, model.pieces.period
        event = binned(model.time - panel.cohorts.dates[cohort], self.bin)
        event, notes = Twfe(cohort=self.cohort).dated(model, event)
        if not np.any(event < 0):
            raise panel.error("No unit is seen before its treatment, so there is no event study.")
        is_reference, on_references = references(model, event, self.reference, self.bin)
        table = np.full((len(panel.cohorts.dates), len(panel.index.timeline)), np.nan)
        dated = np.isfinite(event)
        table[cohort[dated], period[dated]] = event[dated]
        return table, np.isin(table, event[is_reference]), notes + on_references


_BOTH_SIGNS = Note(
    "signed treatment",
    "The treatment takes both signs, so a cell's share in the average effect follows its absolute "
    "value. R uses the signed value, and its sensitivity measures and tests then differ.",
)
_AS_IN_R = Note(
    "as in R",
    "As in R's feS, a switch is weighted by the mean of the later residuals and not by their sum. "
    "The signs are right, but these weights do not add up the effects to the coefficient; "
    "did.twfe_weights(..., on='switches') gives those that do.",
)


def _level_mismatch(level: str, change: str, total: float) -> Note:
    message = (
        f"{change} is not everywhere the change in {level} since the unit's row in the period "
        "before, so the weights do not decompose the coefficient. Check both columns, and keep "
        "each unit's first row."
    )
    if not total:
        raise DidError(message)
    return Note("level", message, cells=1)


def _outside_differences(panel: Panel, sample: Panel) -> list[Note]:
    count = panel.index.count(panel.used & ~sample.used & ~shifted(sample.used, -1, False))
    if not count:
        return []
    message = f"In no first difference, and so without weight: {counted(count, 'cell')}."
    return [Note("no difference", message, cells=count)]


def _cells(dose: Array, score: Array, sizes: Array) -> pd.DataFrame:
    unit, period = np.nonzero(dose)
    weight = score[unit, period] * dose[unit, period]
    share = sizes[unit, period] * np.abs(dose[unit, period])
    return pd.DataFrame({"unit": unit, "period": period, "weight": weight, "share": share})


def _cells_by_term(doses: dict[str, Array], score: Array, sizes: Array) -> pd.DataFrame:
    frames = [_cells(dose, score, sizes) for dose in doses.values()]
    codes = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
    cells = pd.concat(frames, ignore_index=True)
    return cells.assign(term=pd.Categorical.from_codes(codes, list(doses)))


def _all_known(columns: list[Array]) -> Array:
    return np.asarray(np.isfinite(columns).all(axis=0))


def _event_name(event: float) -> str:
    return "treated, undated" if np.isnan(event) else f"event {event + 0.0:g}"  # never "-0"


def _from_here_on(values: Array) -> Array:
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]
