"""IV-DID (textbook, section 3.8): two-stage least squares with unit and period effects.

With two periods and a binary instrument it is the Wald-DID: the DID of the outcome over the DID of
the treatment, which is the compliers' mean effect.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from did.data.design import recognize
from did.data.panel import Panel
from did.engines.base import Fit, Method
from did.engines.direct import from_influence
from did.engines.instruments import require_first_stage, stage_reports
from did.engines.linear import LinearModel
from did.engines.notes import collinear_covariates, has_always_treated
from did.engines.reading import ANY_DESIGN
from did.engines.regressions.least_squares import LeastSquares
from did.engines.thin_samples import changing_clusters, few_that
from did.engines.traits import Traits
from did.errors import DidError, Note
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
    traits = Traits(overall="coefficient")
    designs = ANY_DESIGN

    instrument: str | None = None

    def check(self) -> None:
        super().check()
        if not self.instrument:
            raise DidError("iv needs instrument=, a column that moves the treatment.")

    def estimate(self, panel: Panel) -> Fit:
        from linearmodels import IV2SLS

        panel = LeastSquares().linear_model(panel.complete(), [], [])[0]  # without its singletons
        instrument, used = panel.columns["instrument"], panel.index.full(panel.used)
        y, solution, n_parameters = _net_of_effects(panel, panel.outcome)
        d, z = (_net_of_effects(panel, own * 1.0)[0] for own in (panel.treatment, instrument))
        weights = panel.index.full(panel.weights)[used]
        if np.std(z) <= 1e-9 * np.std(instrument[used]) or np.ptp(instrument[used]) == 0:
            raise panel.error(f"{self.instrument} is collinear with the effects or covariates.")
        if np.isnan(factor := clustered_factor(len(y), n_parameters + 1, panel.n_clusters)):
            raise panel.error(f"{len(y)} rows are too few for {n_parameters + 1} coefficients.")
        on_rows, targets = weights * z / (weights @ z**2), np.array([y, d])
        slopes = targets @ on_rows
        require_first_stage(panel, slopes[1], float(np.std(panel.treatment[used]) / np.std(z)))
        influence = np.sqrt(factor) * on_rows * (targets - np.outer(slopes, z))
        stages = from_influence(self, panel, slopes, influence, panel.n_clusters - 1, by_row=True)
        # The delta method on the two stages is 2SLS's own sandwich, and serves the bootstrap too.
        two_stage = IV2SLS(y, None, d, z, weights=weights).fit(cov_type="unadjusted")
        overall = replace(quotient(stages), values=two_stage.params.to_numpy())
        facts, tables, notes = stage_reports(stages, self.alpha)
        notes += few_that("change their instrument", moved := changing_clusters(panel, instrument))
        unmoved = few_that("serve as controls", panel.n_clusters - moved)
        notes += _unless_one_start(panel, instrument) or unmoved
        return Fit(
            panel.noting(*collinear_covariates(list(panel.covariates), solution), *notes),
            None,
            stages.sampling,
            facts,
            overall=overall,
            overall_name=panel.spec.treatment or "treated",
            overall_meaning=f"the effect on those whose treatment {self.instrument} moves",
            extras=tables,
        )


def _unless_one_start(panel: Panel, instrument: Array) -> list[Note]:
    """Two values that switch at one date are a binary instrument, whatever the values are."""
    if len(values := np.unique(panel.on_rows(instrument))) == 2:
        for pushed in values:
            design = recognize(instrument == pushed, panel.index.full(panel.used), panel.index, "")
            if design.kind == "classical" and not has_always_treated(replace(panel, design=design)):
                return []
    return [_NOT_ROBUST]


def _net_of_effects(panel: Panel, values: Array) -> tuple[Array, Solution, int]:
    """Return the used rows' residuals on the effects and covariates, that fit, and its size."""
    own = replace(panel, outcome=panel.index.full(values))
    model = LinearModel.of(own, [], list(panel.covariates.values()))
    every = np.ones(model.pieces.n_slots, dtype=bool)
    within = model.within(every)
    solution = within.solve(model.effects, model.no_regressors)
    residuals = model.pieces.scatter(within.residuals(solution))[panel.index.full(panel.used)]
    size = model.count_effects(every, skip_nested=panel.clusters[0].codes is not None)
    return residuals, solution, size + int(solution.kept.sum())
