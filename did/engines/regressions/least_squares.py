"""Regress on dummies, with the standard errors and small-sample rules of fixest and Stata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from did.data.panel import Clustering, Panel
from did.engines.base import Method
from did.engines.linear import LinearModel, all_effects, covariate_scores
from did.engines.regressions.hc2 import hc2
from did.engines.thin_samples import few_clusters
from did.errors import DidError, Note
from did.inference.estimates import Estimates, Sampling
from did.inference.evidence import Offer
from did.inference.influence import (
    COLUMNS_AT_ONCE,
    FactoredInfluence,
    Influence,
    KnownCovariance,
    Link,
    Mapped,
)
from did.inference.regression import clustered_factor
from did.numerics import Array, Matrix, across
from did.numerics.codes import crossed
from did.numerics.fixed_effects import CoefficientLoading, Solution, Within
from did.numerics.matrices import indicator
from did.progress import track

MAX_REGRESSORS = 6000


@dataclass(frozen=True)
class Regression:
    """``estimates`` are the coefficients: the covariates', then the slot regressors'."""

    solution: Solution
    estimates: Estimates
    notes: tuple[Note, ...]

    def as_cells(self, regressor: Array) -> tuple[Array, Sampling]:
        """Make a parameter of each listed slot regressor; -1 stands for a reference, which is 0."""
        own = np.where(regressor < 0, -1, regressor + self.solution.n_covariates)
        sampling = self.estimates.sampling
        selection = indicator(own, len(self.estimates)).T
        values = np.append(self.estimates.values, 0)[own]
        return values, replace(sampling, influence=Mapped(sampling.influence, selection))


@dataclass(frozen=True, kw_only=True)
class LeastSquares(Method):
    """
    Options of the regressions
    --------------------------
    vcov : "cluster" (``cluster="a + b"`` for two ways), "hetero" for robust, "iid", or "hc2"
        for few clusters: clustered HC2, with Bell and McCaffrey's degrees of freedom.
    small_sample : which fixed effects the small-sample factor counts: those not "nested" in
        clusters, as fixest and xtreg do; "all", as reg and areg do; or "none" for no factor.
    """

    offers = Offer.SCORES | Offer.REFITS | Offer.ROW_SCORES | Offer.RESIDUALS | Offer.LEVERAGE

    small_sample: Literal["nested", "all", "none"] = "nested"

    def check(self) -> None:
        super().check()
        if self.vcov in ("hetero", "iid") and self.cluster is not None:
            raise DidError(f"vcov={self.vcov!r} does not cluster; drop it, or drop cluster=.")
        if self.vcov == "iid" and self.bootstrap:
            raise DidError("The multiplier bootstrap is robust, so it cannot give vcov='iid'.")
        if self.vcov == "hc2" and (self.bootstrap or self.small_sample != "nested"):
            other = "bootstrap" if self.bootstrap else "small_sample"
            raise DidError(f"vcov='hc2' is its own small-sample correction; drop {other}=.")

    def prepare(self, panel: Panel) -> Panel:
        self.require_design(panel)
        if self.vcov in ("hetero", "iid"):
            return replace(panel, clusters=(Clustering.of_rows(panel.index),))
        codes = panel.clusters[0].codes
        if len(panel.clusters) > 1 and self.bootstrap:
            raise DidError("The multiplier bootstrap clusters on one column.")
        if len(panel.clusters) > 1 and self.vcov == "hc2":
            raise DidError("vcov='hc2' clusters on one column.")
        if len(panel.clusters) == 1 and codes is not None and codes is not panel.index.period:
            self.require_whole_units_in_clusters(panel)
        return panel

    def linear_model(
        self, panel: Panel, keys: Sequence[Array], covariates: Sequence[Array]
    ) -> tuple[Panel, LinearModel, Within]:
        """Drop singletons, and make the pass over the data that the regressions share."""
        while True:
            model = LinearModel.of(self._for_scores(panel), keys, covariates)
            counts = [np.bincount(levels, model.pieces.counts) for _, levels in model.levels]
            if not across.anywhere([np.any(own == 1) for own in (panel.rows_by_unit, *counts)]):
                within = model.within(np.ones(model.pieces.n_slots, dtype=bool))
                return panel.noting(*few_clusters(panel)), model, within
            panel = _without_singletons(panel)

    def _for_scores(self, panel: Panel) -> Panel:
        """Give the panel the clusterings by which scores are summed."""
        if self.vcov == "iid":  # there are no scores, so the quickest layout will do
            unit = Clustering.of_units(panel.spec.unit, panel.index)
            return replace(panel, clusters=(unit,))
        if len(panel.clusters) == 1:
            return panel
        both = crossed(*(np.asarray(way.codes) for way in panel.clusters))
        return replace(panel, clusters=(*panel.clusters, Clustering("", both, int(both.max()) + 1)))

    def regress(
        self, panel: Panel, model: LinearModel, within: Within, regressor: Array
    ) -> Regression:
        """Fit a dummy for each code in ``regressor``, which has one per slot and -1 for none."""
        size = int(regressor.max()) + 1
        if size > MAX_REGRESSORS:
            raise DidError(
                f"{self.name} would need {size:,} dummies; the limit is {MAX_REGRESSORS:,}. Use "
                "bin=, or method='att_gt' or 'imputation', which have no such limit."
            )
        solution = within.solve(model.effects, indicator(regressor, size))
        residuals = within.residuals(solution)
        factor, df = self._factor(panel, model, solution)
        notes: list[Note] = []
        if self.vcov == "iid":
            pairs = zip(model.pieces.parts, residuals, strict=True)
            squares = sum(part.layout.slot_dot(part.weights, own**2).sum() for part, own in pairs)
            variance = factor * across.total(squares) / panel.n_rows
            influence: Influence = KnownCovariance(solution.bread * variance)
        elif self.vcov == "hc2":
            influence = adjusted = hc2(model, within, solution, residuals)
            notes = adjusted.exact_fits(len(panel.covariates))
        else:
            ways = range(len(model.panel.clusters))
            sandwiches = [
                self._sandwich(model, within, solution, residuals, factor, way) for way in ways
            ]
            influence, notes = combined_ways(sandwiches, len(solution.kept))
        is_known = solution.identified.copy()
        n_named = len(panel.covariates)
        is_known[:n_named] = solution.kept[:n_named]
        values = np.where(is_known, solution.coefficients, np.nan)
        sampling = Sampling(influence, panel.n_clusters, df, df, self.vcov == "hc2")
        return Regression(
            solution, Estimates.of_parameters(values, len(values), sampling), tuple(notes)
        )

    def _factor(self, panel: Panel, model: LinearModel, solution: Solution) -> tuple[float, int]:
        """Return the small-sample factor and the degrees of freedom."""
        is_clustered = panel.clusters[0].codes is not None
        every_slot = np.ones(model.pieces.n_slots, dtype=bool)
        n_parameters = int(solution.kept.sum())
        if self.small_sample == "all":
            n_parameters += model.rank_of_effects(solution, every_slot)
        else:
            n_parameters += model.count_effects(every_slot, skip_nested=is_clustered)
        if panel.n_rows <= n_parameters:
            raise panel.error(f"{panel.n_rows} rows are too few for {n_parameters} coefficients.")
        factor = clustered_factor(panel.n_rows, n_parameters, panel.n_clusters)
        df = panel.n_clusters - 1 if is_clustered else panel.n_rows - n_parameters
        return 1.0 if self.small_sample == "none" else factor, df

    def _sandwich(
        self,
        model: LinearModel,
        within: Within,
        solution: Solution,
        residuals: list[Array],
        factor: float,
        way: int,
    ) -> FactoredInfluence:
        scores = self.collector(model.panel, solution.shape[0], way)
        for at, part in enumerate(track(model.pieces.parts, "Standard errors")):
            weighted = part.weights * residuals[at]
            scores.add_part(part, [weighted], covariate_scores(within, at, part.weights, residuals[at]), way)
        link = Link(0, 0, (CoefficientLoading(solution, slice(None), np.sqrt(factor)),))
        return scores.influence(link)

    def facts(self) -> dict[str, str]:
        if self.vcov == "hc2":
            return {"Small-sample factor": "HC2, with Bell-McCaffrey degrees of freedom (df)"}
        counts = {
            "nested": "as in fixest and xtreg",
            "all": "counting all fixed effects, as in reg and areg",
            "none": "none",
        }
        facts = {"Small-sample factor": counts[self.small_sample]}
        return facts | ({"Standard errors": "homoskedastic"} if self.vcov == "iid" else {})


def combined_ways(sandwiches: list[FactoredInfluence], size: int) -> tuple[Influence, list[Note]]:
    """Add two-way clusters up, and let go of scores where the covariance itself is smaller."""
    first, every = sandwiches[0], sparse.eye_array(size, format="csc")
    if len(sandwiches) == 1:
        if (
            first.scores.cluster_sums is not None
            or size > COLUMNS_AT_ONCE
            or across.is_partitioned()
        ):
            return first, []
        return KnownCovariance(first.covariance(every), first.draws(every)), []
    matrix, notes = two_way_covariance(*(sandwich.covariance(every) for sandwich in sandwiches))
    return KnownCovariance(matrix), notes


def two_way_covariance(one: Array, other: Array, both: Array) -> tuple[Array, list[Note]]:
    matrix: Matrix = one + other - both
    scale = np.sqrt(np.diag(one + other)) + 1e-300
    if np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > -1e-10:
        return matrix, []
    eigenvalues, vectors = np.linalg.eigh(matrix)
    message = "The two-way covariance had negative eigenvalues, which were set to 0."
    floored = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
    return floored, [Note("covariance", message)]


def _without_singletons(panel: Panel) -> Panel:
    """Drop, until none is left, the rows that are alone at a level of some fixed effect."""
    levels = [effect.codes for effect in all_effects(panel)]
    kept = panel.index.full(panel.used).copy()
    before = None
    while before != (before := panel.index.count(kept)):
        for codes in levels:
            kept &= panel.count_alike(codes, kept) > 1
    return panel.drop(
        ~kept, "singletons", "that are alone in a fixed effect, which fits them exactly"
    )
