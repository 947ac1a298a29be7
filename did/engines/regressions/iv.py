"""IV-DID: two-stage least squares with unit and period effects.

Estimand: the effect on the compliers, whose treatment the instrument Z moves. With Y, D and Z net
of the effects and covariates,

    β = (Σ w Z Y / Σ w Z²) / (Σ w Z D / Σ w Z²),

the reduced form over the first stage. With two periods and a binary instrument it is the Wald-DID:
the DID of the outcome over the DID of the treatment.

De Chaisemartin and D'Haultfœuille's textbook, section 3.8.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from did.data.design import recognize
from did.data.panel import Panel
from did.engines.base import Fit, Method
from did.engines.direct import from_influence
from did.engines.downdating import within_summing
from did.engines.instruments import require_first_stage, stage_table, with_strength
from did.engines.linear import LinearModel
from did.engines.notes import collinear_covariates, has_always_treated
from did.engines.reading import ANY_DESIGN
from did.engines.regressions.iv_sums import IvSums
from did.engines.regressions.least_squares import without_singletons
from did.engines.thin_samples import changing_clusters, few_clusters, few_that
from did.engines.traits import Traits
from did.errors import DidError, Note
from did.inference.estimates import Estimates
from did.inference.ratios import quotient
from did.inference.regression import clustered_factor
from did.numerics import Array
from did.numerics.fixed_effects import Solution

_NOT_ROBUST = Note(
    "heterogeneous effects",
    "The instrument is not one value for all until one date and another for some after it, so "
    "2SLS can weigh some effects negatively. did.did_m(..., instrument=...) does not.",
)


@dataclass(frozen=True, kw_only=True)
class Iv(Method):
    """Two-stage least squares, where trends are parallel across an instrument.

    >>> import did
    >>> df = did.simulate(cohorts={5: 0.5}, effect=0, noise=0).eval("dose = treat / 2 + x * time")
    >>> df["y"] += 3 * df["dose"]
    >>> round(did.iv("y ~ dose | unit + time", df, instrument="treat").att.estimate, 6)
    3.0

    ``res.details("stages")`` has the reduced form and the first stage, and
    ``res.details("anderson_rubin")`` the confidence set that a weak instrument cannot mislead.

    Options
    -------
    instrument : column that moves the treatment, and affects the outcome only through it.
    """

    name = "iv"
    title = "IV-DID, by two-stage least squares"
    cites = ("dechaisemartin2018",)
    traits = Traits(overall="coefficient", has_counterfactual=False)
    designs = ANY_DESIGN

    instrument: str | None = None

    def check(self) -> None:
        super().check()
        if not self.instrument:
            raise DidError("iv needs instrument=, a column that moves the treatment.")

    def estimate(self, panel: Panel) -> Fit:
        panel = without_singletons(panel.complete())
        panel = panel.noting(*few_clusters(panel))
        net = _NetOfEffects.of(panel)
        stages = self._stages(panel, net)
        # The delta method on the two stages is 2SLS's own sandwich, and serves the bootstrap too.
        overall = replace(quotient(stages), values=_two_stage_least_squares(net))
        collinear = collinear_covariates(list(panel.covariates), net.solution)
        return Fit(
            panel=panel.noting(*collinear, *_design_caveats(panel)),
            model=None,
            sampling=stages.sampling,
            facts={},
            overall=overall,
            overall_name=panel.spec.treatment or "treated",
            overall_meaning=f"the effect on those whose treatment {self.instrument} moves",
            extras=stage_table(stages),
            summing=within_summing(
                net.model, net.solution, partial(IvSums.of, panel, float(stages.values[1]))
            ),
        )

    def concluded(self, fit: Fit) -> Fit:
        return with_strength(fit, self.alpha)

    def _stages(self, panel: Panel, net: _NetOfEffects) -> Estimates:
        """Return the reduced form and the first stage, with their joint covariance."""
        z, raw = net.instrument, panel.on_rows(panel.columns["instrument"])
        if np.std(z) <= 1e-9 * np.std(raw) or np.ptp(raw) == 0:
            raise panel.error(f"{self.instrument} is collinear with the effects or covariates.")
        n_parameters = net.n_removed + 1
        factor = clustered_factor(len(z), n_parameters, panel.n_clusters)
        if np.isnan(factor):
            raise panel.error(f"{len(z)} rows are too few for {n_parameters} coefficients.")
        on_rows = net.weights * z / (net.weights @ z**2)
        targets = np.array([net.outcome, net.treatment])
        slopes = targets @ on_rows
        scale = float(np.std(panel.on_rows(panel.treatment)) / np.std(z))
        require_first_stage(panel, slopes[1], scale)
        influence = np.sqrt(factor) * on_rows * (targets - np.outer(slopes, z))
        return from_influence(self, panel, slopes, influence, df=panel.n_clusters - 1, by_row=True)


@dataclass(frozen=True, kw_only=True)
class _NetOfEffects:
    """The used rows' residuals on the effects and covariates, which have ``n_removed`` parameters.

    ``model`` and ``solution`` are the outcome's regression on them.
    """

    outcome: Array
    treatment: Array
    instrument: Array
    weights: Array
    model: LinearModel
    solution: Solution
    n_removed: int

    @classmethod
    def of(cls, panel: Panel) -> _NetOfEffects:
        outcome, model, solution = net_of_effects(panel, panel.outcome)
        is_clustered = panel.clusters[0].codes is not None
        n_effects = model.count_effects(model.all_slots, skip_nested=is_clustered)
        return cls(
            outcome=outcome,
            treatment=net_of_effects(panel, panel.treatment.astype(float))[0],
            instrument=net_of_effects(panel, panel.columns["instrument"].astype(float))[0],
            weights=panel.on_rows(panel.weights),
            model=model,
            solution=solution,
            n_removed=n_effects + int(solution.kept.sum()),
        )


def net_of_effects(panel: Panel, values: Array) -> tuple[Array, LinearModel, Solution]:
    as_outcome = replace(panel, outcome=panel.index.full(values))
    model = LinearModel.of(as_outcome, [], list(panel.covariates.values()))
    within = model.within(model.all_slots)
    solution = within.solve(model.effects, model.no_regressors)
    return panel.on_rows(model.pieces.scatter(within.residuals(solution))), model, solution


def _two_stage_least_squares(net: _NetOfEffects) -> Array:
    from linearmodels import IV2SLS

    model = IV2SLS(net.outcome, None, net.treatment, net.instrument, weights=net.weights)
    return np.asarray(model.fit(cov_type="unadjusted").params)


def _design_caveats(panel: Panel) -> list[Note]:
    instrument = panel.columns["instrument"]
    n_moved = changing_clusters(panel, instrument)
    notes = few_that("change their instrument", n_moved)
    if not _has_one_start(panel, instrument):
        return [*notes, _NOT_ROBUST]
    return notes + few_that("serve as controls", panel.n_clusters - n_moved)


def _has_one_start(panel: Panel, instrument: Array) -> bool:
    """Two values that switch at one date are a binary instrument, whatever the values are."""
    values = np.unique(panel.on_rows(instrument))
    if len(values) != 2:
        return False
    for pushed in values:
        design = recognize(instrument == pushed, panel.index.full(panel.used), panel.index, "")
        if design.kind == "classical" and not has_always_treated(replace(panel, design=design)):
            return True
    return False
