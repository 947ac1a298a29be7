"""A fit repeated on other samples, for Algorithms 2 to 4 of Arkhangelsky et al. (2021)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.base import REFITS
from did.engines.synthetic.hypotheses import hypotheses_of
from did.engines.synthetic.parameters import Parameters
from did.engines.synthetic.study import CONTROL, Comparison, Imputer, Study
from did.engines.thin_samples import single_unit_cohorts
from did.errors import DidError, Note
from did.inference.variances.bootstrap import Redraws
from did.inference.variances.conformal import Hypothesis
from did.inference.variances.placebo import Pretences
from did.inference.variances.refitted import Omissions
from did.inference.variances.replicates import Sides
from did.numerics import Array
from did.numerics.matrices import indicator, ratio
from did.progress import track


class BiasModel(Protocol):
    @property
    def words(self) -> str:
        """Say what the bias is estimated from."""

    def bias(self, study: Study, fit: Comparison) -> Array:
        """Return each cell's."""


@dataclass(frozen=True, kw_only=True)
class Replicates:
    """``refit`` repeats the whole comparison, and ``slopes`` only the covariates' regression.

    ``cautions`` are the method's own for errors that come from redrawing or omitting clusters.
    """

    panel: Panel
    study: Study
    fit: Comparison
    parameters: Parameters
    refit: Callable[[Study], Comparison]
    slopes: Callable[[Array, Array], Array]
    fewest_controls: int
    cautions: tuple[Note, ...]
    bias_model: Callable[[Study, Comparison], BiasModel | None]
    alpha: float
    exact_imputer: Callable[[Array], Imputer]
    placebo_gaps: list[Array] = field(default_factory=list)  # kept as the placebos are fitted
    placebo_units: list[Array] = field(default_factory=list)

    @cached_property
    def cluster(self) -> Array:
        """Each unit's cluster, numbered in the study's order."""
        panel, codes = self.panel, self.panel.clusters[0].codes
        assert codes is not None
        return np.asarray(
            pd.factorize(panel.index.per_unit(codes, panel.used)[0][self.study.unit])[0]
        )

    @cached_property
    def sides(self) -> Sides:
        way, is_control = self.panel.clusters[0], self.study.is_control
        return Sides(
            treated=len(np.unique(self.cluster[~is_control])),
            controls=len(np.unique(self.cluster[is_control])),
            n_clusters=self.panel.n_clusters,
            column=way.name,
            by_unit=way.is_unit,
            fewest_controls=self.fewest_controls,
            cautions=(*single_unit_cohorts(self.panel), *self.cautions),
        )

    @property
    def n_parameters(self) -> int:
        return self.parameters.blocks.size

    def hypotheses(self) -> list[Hypothesis]:
        return hypotheses_of(self.study, self.fit, self.parameters, self.exact_imputer)

    def pretences(self) -> Pretences:
        study, parameters = self.study, self.parameters
        controls, treated_cohorts = study.take(study.is_control), study.cohort[~study.is_control]

        def refit(cast: Array) -> Array:
            cohort = np.full(len(controls.unit), CONTROL)
            cohort[cast] = treated_cohorts
            pretended = replace(controls, cohort=cohort)
            fit = self.refit(pretended)
            self.placebo_gaps.append(fit.gaps_over_time(pretended))
            self.placebo_units.append(controls.unit[cast])
            sizes = parameters.sizes_in(pretended)
            att = parameters.mean_effect(fit.gaps, sizes)
            gaps = np.where(parameters.lacks(sizes), np.nan, fit.gaps)
            return parameters.joined(cells=gaps, sizes=0, att=att, slopes=0)

        return Pretences(
            refit=refit,
            att=parameters.att,
            att_position=parameters.blocks.start("att"),
            default_draws=REFITS,
        )

    def redraws(self) -> Redraws:
        sides = self.sides
        sides.require_two_of_each("bootstrap")
        return Redraws(
            refit=lambda draws: np.array([self._redrawn(counts) for counts in draws]),
            n_weights=self.cluster.max() + 1,
            column=sides.column,
            n_clusters=sides.n_clusters,
            default_draws=REFITS,
            is_usable=self._leaves_a_comparison,
            ddof=0,
            df=sides.df,
            caveats=sides.caveats,
        )

    def _leaves_a_comparison(self, counts: Array) -> bool:
        copies, is_control = counts[self.cluster], self.study.is_control
        return bool(copies[is_control].sum() > 1 and copies[~is_control].any())

    def _redrawn(self, counts: Array) -> Array:
        drawn = self.study.take(np.repeat(np.arange(len(self.cluster)), counts[self.cluster]))
        fit = self.refit(drawn)
        sizes = self.parameters.sizes_in(drawn)
        return self.parameters.replicate(fit.gaps, sizes, fit.slopes, in_proportion=True)

    def omissions(self) -> Omissions:
        study, parameters = self.study, self.parameters
        self._require_controls_in_each_deletion()
        model, bias = self.bias_model(study, self.fit), None
        if model:
            cell_bias = model.bias(study, self.fit)
            att_bias = parameters.mean_effect(cell_bias, parameters.sizes)
            bias = parameters.joined(cells=cell_bias, sizes=0, att=att_bias, slopes=0)

        def refit(left_out: int) -> Array:
            others = study.take(self.cluster != left_out)
            fit = self.refit(others)
            gaps = fit.gaps
            if model:  # replicates move from the fit's gaps, so only the bias's move counts
                gaps = gaps - (model.bias(others, fit) - cell_bias)
            sizes = parameters.sizes_in(others)
            return parameters.replicate(gaps, sizes, fit.slopes, in_proportion=False)

        return Omissions(
            refit=refit,
            n_clusters=self.cluster.max() + 1,
            bias=bias,
            bias_source=model.words if model else "",
            att_position=parameters.blocks.start("att"),
        )

    def _require_controls_in_each_deletion(self) -> None:
        controls = np.bincount(self.cluster[self.study.is_control])
        left = controls.sum() - controls.max()
        if left < self.fewest_controls:
            raise DidError(
                f"vcov='refit' needs {self.fewest_controls} controls without any one cluster, and "
                f"one deletion leaves {left}. Use vcov='bootstrap'."
            )

    def at_fixed_weights(self) -> Array:
        """Leave out each cluster. As in sdid, unit weights are rescaled and slopes refitted."""
        study, fit = self.study, self.fit
        deletions = _Deletions(study, fit, self.cluster)
        gaps, slopes = deletions.gaps(fit.outcome), self._slopes_without_each()
        for covariate, moves in enumerate((slopes - fit.slopes).T):
            gaps -= moves[:, None] * deletions.gaps(study.covariates[..., covariate])
        return self.parameters.replicate(gaps, deletions.sizes, slopes, in_proportion=False)

    def _slopes_without_each(self) -> Array:
        slopes = np.tile(self.fit.slopes, (self.cluster.max() + 1, 1))
        if slopes.size:
            for left_out in track(np.unique(self.cluster[self.study.is_control]), "Jackknife"):
                others = self.study.take(self.cluster != left_out)
                slopes[left_out] = self.slopes(*others.within_controls())
        return slopes


class _Deletions:
    """A weighted DID without each cluster in turn, from sums by cluster."""

    def __init__(self, study: Study, fit: Comparison, cluster: Array) -> None:
        self._is_control, self._synthetics = study.is_control, fit.synthetics
        self._members = indicator(cluster, cluster.max() + 1).T
        self._in_cohort = (study.cohort[:, None] == np.arange(len(study.dates))).astype(float)
        self.sizes = self._sums(self._in_cohort)

    def _sums(self, values: Array) -> Array:
        """Return, for each cluster, the sum over the units outside it."""
        return np.asarray(values.sum(axis=0) - self._members @ values)

    def gaps(self, values: Array) -> Array:
        """Return clusters × cells, for a variable of units × periods."""
        gaps = []
        for task, synthetic in self._synthetics.items():
            baseline = values[:, : task.start] @ synthetic.time_weights[:, None]
            change = values[:, task.start : task.end] - baseline
            weights = np.zeros((len(values), 1))
            weights[self._is_control, 0] = synthetic.unit_weights
            weight_left = self._sums(weights)
            if weight_left.min() < 1e-9:
                raise DidError("One control has all the weight; use vcov='bootstrap' or 'placebo'.")
            treated_sums = self._sums(self._in_cohort[:, [task.cohort]] * change)
            treated = ratio(treated_sums, self.sizes[:, [task.cohort]])
            gaps.append(treated - self._sums(weights * change) / weight_left)
        return np.hstack(gaps)
