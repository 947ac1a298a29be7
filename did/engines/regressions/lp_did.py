"""Local-projections DID (Dube, Girardi, Jordà and Taylor; textbook, section 6.3.2.4).

Estimand: at each horizon h, a convex average of the cohorts' effects h periods after entry. The
weights grow with the variance of the treatment in the period of entry, or are equal with
``reweight``. Each horizon is one regression,

    Y_{i,t+h} − Y_{i,t−1} = β_h ΔD_it + δ_t + X_it′γ + e_it,

on the units that enter at t and the *clean* controls, whose treatment plays no part until t + h.

Dube, Girardi, Jordà and Taylor (2023), "A local projections approach to difference-in-differences
event studies".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.base import Fit, Summing, Table
from did.engines.direct import from_influence
from did.engines.notes import redundant_covariates, shortfall
from did.engines.reading import ABSORBING, BINARY
from did.engines.regressions.lp_did_sums import POOLED, gather
from did.engines.regressions.projections import Projection, ProjectionRules, Projections
from did.engines.thin_samples import few_changing, few_clusters
from did.errors import DidError, Note, counted
from did.inference.cells import CellModel, Cells
from did.inference.evidence import Offer
from did.numerics import Array
from did.numerics.blocks import Blocks
from did.progress import track

_QUICK_PLACES = 2000  # in all regressions; past this the moderated variance costs many fits
_UNEQUAL_BASES = Note(
    "unbalanced",
    "With base_periods='all', a unit takes no part after its first gap, since period effects would "
    "not cancel. Stata's lpdid averages what is there. A number of periods loses less.",
)


@dataclass(frozen=True, kw_only=True)
class LpDid(ProjectionRules):
    """One regression for each horizon, on the newly treated and on clean controls.

    >>> import did
    >>> res = did.lp_did("l_homicide ~ post | sid + year", did.datasets.castle(), reweight=True)
    >>> round(res.att.estimate, 4)
    0.1094

    Options
    -------
    effects, placebos : how many of each; by default all. With ``effects``, the summary also has
        the "pooled" regression, on the mean outcome over those periods.
    """

    name = "lp_did"
    title = "Local-projections DID, Dube, Girardi, Jordà and Taylor (2023)"
    cites = ("dube2025",)
    takes_cross_sections = False
    offers = Offer.SCORES | Offer.REFITS | Offer.PLACES | Offer.CLUSTER_SUMS

    effects: int | None = None
    placebos: int | None = None

    def check(self) -> None:
        super().check()
        if not self.panel:
            raise DidError("lp_did follows units over time, so it takes no panel=False.")
        if self.lags is not None and self.base_periods != 1:
            raise DidError("With lags=, earlier periods may be treated; drop base_periods=.")

    def accepts(self, panel: Panel) -> bool:
        return panel.design.kind in (ABSORBING if self.lags is None else BINARY)

    def prepare(self, panel: Panel) -> Panel:
        if panel.design.kind == "on/off" and self.lags is None:
            raise DidError(f"{panel.design.evidence}. Say with lags= how soon effects settle.")
        if self.reweight and (panel.covariates or self.baseline_outcome or self.lagged_changes):
            raise DidError("With controls, reweight= would not give the ATT; did.att_gt does.")
        for term in panel.spec.fixed_effects:
            if term.slope or panel.spec.time not in term.columns:
                raise DidError(f"lp_did cannot use {term}; it takes region^{panel.spec.time}.")
        if len(panel.effects) > 1:
            raise DidError(f"lp_did takes one further effect; a^b^{panel.spec.time} crosses two.")
        if panel.clusters[0].codes is None:
            raise DidError("lp_did follows units over time, so it needs their id as the unit.")
        return super().prepare(panel.with_missing_covariates())

    def estimate(self, panel: Panel) -> Fit:
        projections = self.projections(panel)
        by_event = self._by_event(projections)
        effects = [event for event in by_event if event >= 0]
        pooled = self.pooled(projections, list(by_event))
        panel = projections.sample()
        notes = self._caveats(panel, n_effects=len(effects), n_leads=len(by_event) - len(effects))
        if self.base_periods == "all" and projections.has_gaps:
            notes.append(_UNEQUAL_BASES)
        if self._has_reference:
            by_event = {-1: replace(by_event[effects[0]], events=(), estimate=0.0)} | by_event

        regressions = [*by_event.values(), *pooled]
        parameters = Blocks(events=len(by_event), pooled=len(pooled))
        values = np.array([regression.estimate for regression in regressions])
        influence = np.array([regression.influence for regression in regressions])
        estimates = from_influence(self, panel, values, influence, df=panel.n_clusters - 1)
        extras = {}
        if pooled:
            keys = pd.DataFrame({"events": [f"{p.events[0]} to {p.events[-1]}" for p in pooled]})
            row = estimates.take(parameters.positions("pooled"))
            extras[POOLED] = Table(keys, row, shown=True)

        cells = self._cells(by_event)
        model = CellModel(
            cells,
            n_parameters=parameters.size,
            span=panel.span,
            tied_leads=self._tied_leads(cells),
            counts_periods=projections.panel.times,
        )
        return Fit(
            panel=panel.noting(*notes),
            model=model,
            sampling=estimates.sampling,
            facts=self._facts(),
            overall=estimates.combine(_shares(cells, parameters)),
            overall_name="ATT" if self.reweight else "Mean effect",
            overall_meaning="mean of the rows from event 0, weighted by their treated",
            extras=extras,
            summing=Summing(
                partial(gather, projections, by_event, next(iter(pooled), None), panel),
                quick=len(regressions) * projections.n_places <= _QUICK_PLACES,
            ),
        )

    def projections(self, panel: Panel) -> Projections:
        return Projections(self, panel)

    def pooled(self, projections: Projections, events: list[int]) -> list[Projection]:
        """Regress the mean change over the effects' periods."""
        pooled = (
            projections.fit([event for event in events if event >= 0]) if self.effects else None
        )
        return [pooled] if pooled else []

    @property
    def _has_reference(self) -> bool:
        """Whether event −1 is the base itself, and so 0 by construction."""
        return self.base_periods == 1

    def _by_event(self, projections: Projections) -> dict[int, Projection]:
        """Run the regression of each lead and effect, and keep those that can be run."""
        most = len(projections.panel.periods) - 1
        nearest_lead = -2 if self._has_reference else -1
        leads = range(nearest_lead, -most - 1, -1)[: self.placebos]
        effects = range(min(self.effects or most, most))
        by_event = {}
        for event in track([*reversed(leads), *effects], "LP-DID"):
            projection = projections.fit([event])
            if projection:
                by_event[event] = projection
        if not any(event >= 0 for event in by_event):
            raise projections.panel.error(
                "No unit enters treatment at a time when there are clean controls, and with the "
                "earlier periods that base_periods=, lags= or lagged controls ask for."
            )
        return by_event

    def _cells(self, by_event: dict[int, Projection]) -> Cells:
        event, regressions = np.array(list(by_event)), by_event.values()
        return Cells.of(
            event,
            np.array([regression.estimate for regression in regressions]),
            reference=self._has_reference & (event == -1),
            mass=[regression.mass for regression in regressions],
            n_treated=[float(regression.n_treated) for regression in regressions],
            n_control=[float(regression.n_control) for regression in regressions],
        )

    def _tied_leads(self, cells: Cells) -> int:
        """Leads that are measured from their own mean sum to 0, which ties one to the others."""
        leads = cells.estimate[cells.event < 0]
        return int(not self._has_reference and abs(leads.sum()) < 1e-9 * np.abs(leads).sum())

    def _caveats(self, panel: Panel, n_effects: int, n_leads: int) -> list[Note]:
        cause = "the others have no entering unit with clean controls"
        notes = shortfall("effect", self.effects, n_effects, cause)
        notes += shortfall("placebo", self.placebos, n_leads, cause)
        return [*notes, *redundant_covariates(panel), *few_changing(panel), *few_clusters(panel)]

    def _facts(self) -> dict[str, str]:
        control = "never treated" if self.control == "never" else "untreated until the horizon"
        if self.lags is not None and self.control != "never":
            control = f"unchanged from {counted(self.lags, 'period')} before until the horizon"
        base = f"the mean of {self.base_periods} periods before entry"
        return {
            "Comparison group": control,
            "Base period": "fixed: the period before entry" if self._has_reference else base,
            "Event time": "observed periods since entering treatment",
            "Weights": "equal for all treated" if self.reweight else "by the treatment's variance",
        }


def _shares(cells: Cells, parameters: Blocks) -> Array:
    """Parameters × 1: each effect's share of the treated."""
    mass = np.zeros(parameters.size)
    mass[parameters["events"]] = cells.mass * (cells.event >= 0)
    return (mass / mass.sum())[:, None]
