"""Draw studies in which each row keeps its residual, times a factor that dependent rows share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from did.checks.power.draws import Draws, exposure, untreated_level
from did.checks.shared.errors import (
    event_study_residuals,
    for_each_side,
    with_lasting_units,
)
from did.data.panel import Clustering, Panel
from did.engines.regressions.iv import net_of_effects
from did.numerics import Array
from did.numerics.codes import crossed
from did.numerics.neighbours import Neighbours

_FEW_VALUES = 20


@dataclass(frozen=True)
class Factors:
    """A row's factor adds up one draw for each of its clusters, or for each place near its own.

    Such factors give some pairs of rows more or less dependence than the variance does. The
    ``scale`` makes up for that, so that the fixed-effects coefficient has the study's variance.
    """

    ways: tuple[tuple[Array, int], ...]
    neighbours: Neighbours | None
    n_near: Array
    scale: float = 1.0

    @classmethod
    def of(cls, panel: Panel, cutoff: float | None, residuals: Array, regressor: Array) -> Factors:
        way, neighbours, n_near = panel.clusters[0], None, np.ones((1, 1))
        if way.coordinates is not None and cutoff is not None:
            neighbours = Neighbours.within(cutoff, *way.coordinates.T)
            n_near = neighbours @ np.ones((way.size, 1))
        ways = tuple((each.codes_on(panel.index), each.size) for each in panel.clusters)
        factors = cls(ways, neighbours, n_near)
        if len(ways) == 1 and not neighbours:
            return factors
        scores = panel.on_rows(panel.weights * residuals * _net(panel, regressor))
        return replace(factors, scale=np.sqrt(factors._variance_ratio(panel, scores)))

    def _variance_ratio(self, panel: Panel, scores: Array) -> float:
        codes = [panel.on_rows(of_rows) for of_rows, _ in self.ways]
        sums = [np.bincount(c, scores, size) for c, (_, size) in zip(codes, self.ways, strict=True)]
        if self.neighbours:
            of_places = sums[0][:, None]
            drawn = np.sum((self.neighbours @ (of_places / np.sqrt(self.n_near))) ** 2)
            return float(max(np.sum(of_places * (self.neighbours @ of_places)) / drawn, 1))
        each = [float(of_clusters @ of_clusters) for of_clusters in sums]
        in_both = float(np.sum(np.bincount(crossed(*codes), scores) ** 2))
        return max(sum(each) - in_both, *each) / sum(each)

    @property
    def words(self) -> str:
        if self.neighbours:
            return "a random factor that nearby places share"
        if len(self.ways) > 1:
            return "the sum of random factors for its two clusters"
        return "a random factor that its cluster, if any, shares"

    def drawn(self, rng: np.random.Generator, as_signs: bool = False) -> Array:
        """Return a row array. Signs keep the size of each cluster's residuals."""
        total: Array = np.zeros(())
        for codes, size in self.ways:
            factors = rng.standard_normal((size, 1))
            factors = np.sign(factors) if as_signs else factors
            if self.neighbours:
                factors = self.neighbours @ factors / np.sqrt(self.n_near)
            total = total + factors[codes, 0]
        return self.scale * total


@dataclass(frozen=True)
class OwnErrors(Draws):
    residuals: Array
    level: Array
    factors: Factors

    @classmethod
    def of(cls, panel: Panel, cutoff: float | None) -> OwnErrors:
        lasting = with_lasting_units(panel, panel.index.full(panel.index.constant(0)))
        residuals = for_each_side(event_study_residuals, lasting)
        factors = Factors.of(lasting, cutoff, residuals, exposure(panel))
        return cls(residuals, untreated_level(lasting), factors)

    @property
    def words(self) -> str:
        return f"each row keeps its residual, net of any effects, times {self.factors.words}"

    def untreated(self, panel: Panel, rng: np.random.Generator) -> Panel:
        return replace(panel, outcome=self.level + self.residuals * self.factors.drawn(rng))


@dataclass(frozen=True)
class BothStages(Draws):
    """The residuals of the outcome and of the treatment take the same factor, which keeps the
    treatment endogenous and the first stage as uncertain as it is (Davidson and MacKinnon, 2010).

    A treatment with few values stays as it is, since methods may compare units that share one.
    """

    residuals: Array
    first_stage_residuals: Array | None
    factors: Factors

    @classmethod
    def of(cls, panel: Panel, cutoff: float | None) -> BothStages:
        instrument = panel.columns["instrument"]
        y, d, z = (_net(panel, values) for values in (panel.outcome, panel.treatment, instrument))
        on_y, on_d, on_z = (panel.on_rows(panel.weights * z * v).sum() for v in (y, d, z))
        residuals = y - on_y / on_d * d
        is_continuous = len(np.unique(panel.on_rows(panel.treatment))) > _FEW_VALUES
        first_stage = d - on_d / on_z * z if is_continuous else None
        return cls(residuals, first_stage, Factors.of(panel, cutoff, residuals, instrument))

    @property
    def words(self) -> str:
        kept = "residual" if self.first_stage_residuals is None else "residuals of both stages"
        return f"each row keeps its {kept}, times {self.factors.words}"

    def untreated(self, panel: Panel, rng: np.random.Generator) -> Panel:
        factors = self.factors.drawn(rng, as_signs=True)
        if self.first_stage_residuals is None:
            return replace(panel, outcome=self.residuals * factors)
        treatment = panel.treatment + self.first_stage_residuals * (factors - 1)
        design = replace(panel.design, kind="multi-valued", cohorts=None, treatment=treatment)
        return replace(panel, outcome=self.residuals * factors, design=design)


def _net(panel: Panel, values: Array) -> Array:
    """Return a row array less its fit on the effects and covariates."""
    by_unit = replace(panel, clusters=(Clustering.of_units(panel.spec.unit, panel.index),))
    net = np.zeros(panel.index.shape)
    net[panel.index.full(panel.used)] = net_of_effects(by_unit, values.astype(float))[0]
    return net
