"""What every method takes, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from did.data.condensing import Kept
from did.data.panel import Panel
from did.engines.levels import PanelLevels
from did.engines.reading import EventTime, Reading
from did.engines.strands import Strands
from did.engines.traits import Traits
from did.errors import DidError
from did.formula import Spec
from did.inference.cells import CellModel
from did.inference.estimates import Estimates, Sampling
from did.inference.estimation import Estimation, SecondOpinion, Table
from did.inference.evidence import Offer
from did.inference.levels import Levels, LevelScorer
from did.inference.scores import ScoreCollector
from did.inference.sums import ClusterSums
from did.inference.variances import served_by, variance_named
from did.inference.variances.base import Variance
from did.numerics import Matrix, across

LINK = "link"  # the table of a non-linear model's cells on the scale of its index
CURVES = "curves"  # the table of effects and slopes by dose, each ending with its mean
SLOPE_BY_EVENT = "slope_by_event"
REFITS = 200  # the default number of draws where each draw is a whole fit


@dataclass(frozen=True)
class Summing:
    """How to get a linear fit's sums by cluster. ``gather`` is called only if they are needed.

    Unless they are ``exact``, they describe an approximation that serves for the loadings, and
    the deletions come from refits. Those that are ``quick`` cost no more than a few fits.
    ``on_partitions`` says that ``gather`` reduces through ``numerics.across``.
    """

    gather: Callable[[Strands], ClusterSums]
    exact: bool = True
    quick: bool = True
    on_partitions: bool = False


@dataclass(frozen=True)
class Fit:
    """An engine's answer.

    ``panel`` is the sample as used; it is summarised and then let go. ``facts`` are lines for
    the summary's header. ``overall`` replaces the simple aggregate as the overall effect; without
    an ``overall_meaning`` it is that aggregate, with an error of its own.
    ``extras`` are the method's own tables, the covariates' "coefficients" among them.
    """

    panel: Panel
    model: CellModel | None
    sampling: Sampling
    facts: dict[str, str]
    overall: Estimates | None = None
    overall_name: str = "ATT"
    overall_meaning: str = ""
    extras: dict[str, Table] = field(default_factory=dict)
    tests_effects: bool = False  # whether the summary tests the effects jointly
    summing: Summing | None = None
    second_opinions: tuple[SecondOpinion, ...] = ()
    support: Matrix | None = None
    levels: Levels | None = None

    @property
    def estimation(self) -> Estimation:
        return Estimation(**{part.name: getattr(self, part.name) for part in fields(Estimation)})

    def with_estimation(self, estimation: Estimation) -> Fit:
        return replace(self, **vars(estimation))


@dataclass(frozen=True, kw_only=True)
class Method(Reading):
    """An estimator. Its fields are its options, and its docstring is its help."""

    title: ClassVar[str]
    # The keys of its papers in report/references.bib.
    cites: ClassVar[tuple[str, ...]] = ()
    cites_with_covariates: ClassVar[tuple[str, ...]] = ()
    cites_with_options: ClassVar[Mapping[str, str]] = {}
    traits: ClassVar[Traits] = Traits()
    # Whether the loader is to split the treatment into a date of adoption and a dose.
    reads_doses: ClassVar[bool] = False
    # What the engine offers decides the values that vcov can take.
    offers: ClassVar[Offer] = Offer.SCORES | Offer.REFITS

    cluster: str | tuple[str, ...] | Literal[False] | None = None
    vcov: Any = "cluster"
    coordinates: str | tuple[str, ...] | None = None
    cutoff: float | None = None
    event_time: EventTime = None
    by: str | None = None
    alpha: float = 0.05
    seed: int = 0
    bootstrap: int | None = None
    multiplier: Literal["rademacher", "mammen", "webb"] = "rademacher"

    def estimate(self, panel: Panel) -> Fit:
        raise TypeError(f"{type(self).__name__} is not an estimator")

    def concluded(self, fit: Fit) -> Fit:
        """Add whatever is made from standard errors, now that the variance is final."""
        return fit

    def trial(self, panel: Panel) -> Panel:
        """Return the sample that a fit would use. Most methods must be run to learn that."""
        return self.estimate(self.prepare(panel)).panel

    def check(self) -> None:
        super().check()
        if self.multiplier != "rademacher" and self.bootstrap is None:
            raise DidError("multiplier= applies to the bootstrap; add bootstrap=999.")
        if (self.coordinates or self.cutoff) and not self.variance.is_spatial:
            has_it = "conley" in self.variances()
            remedy = "add vcov='conley'" if has_it else f"{self.name} has none"
            raise DidError(f"coordinates= and cutoff= apply to spatial errors; {remedy}.")
        self.variance.check()

    @classmethod
    def variances(cls) -> dict[str, type[Variance]]:
        """The values that ``vcov`` can take."""
        return served_by(cls.offers)

    @classmethod
    def takes(cls, option: str, value: Any) -> bool:
        """Say whether an option that is shared among several methods applies to this one."""
        if option == "vcov":
            return isinstance(value, str) and value in cls.variances()
        return option in cls.option_names()

    @property
    def variance(self) -> Variance:
        variance = variance_named(self.vcov, self.offers, self.name)
        return variance(
            cluster=self.cluster,
            draws=self.bootstrap,
            multiplier=self.multiplier,
            seed=self.seed,
            coordinates=self.coordinates,
            cutoff=self.cutoff,
        )

    def can_keep(self, spec: Spec) -> Kept | None:
        """Say what a fit to cross-sections needs of them, if they may be condensed."""
        is_clustered = self.cluster is not False and (self.cluster or spec.unit != self.cohort)
        needs_rows = not self.variance.is_clustered or Offer.LEVERAGE in self.variance.needs
        needs_rows |= self.variance.is_spatial
        return "moments" if self.traits.condenses and is_clustered and not needs_rows else None

    @property
    def is_linear_in_covariates(self) -> bool:
        return True

    def require_joint_errors(self) -> None:
        """Refuse several outcomes where the variance cannot give their covariance."""
        if Offer.RESIDUALS in self.variance.needs:
            raise DidError(
                f"vcov={self.vcov!r} has no covariance across outcomes. Fit one at a time."
            )

    def with_counterfactual(self, panel: Panel) -> Panel | None:
        """Return the rows whose cohorts' outcomes, less the effects, are the counterfactual."""
        return panel if self.traits.has_counterfactual and panel.design.is_absorbing else None

    def on_scale_of_effects(self, panel: Panel) -> Panel:
        """Give the outcome in the effects' units, as near as is needed to judge rounding."""
        return panel

    def level_scorer(self, panel: Panel) -> LevelScorer | None:
        rows = self.with_counterfactual(panel)
        if rows is None or across.is_partitioned() or not self.variance.is_analytic:
            return None
        return PanelLevels(rows)

    def collector(self, panel: Panel, n_features: int, way: int = 0) -> ScoreCollector:
        size, multipliers = panel.clusters[way].size, self.variance.multipliers
        return ScoreCollector(n_features, size, multipliers, self.level_scorer(panel))


@dataclass(frozen=True, kw_only=True)
class Undecided(Method):
    """The options of every method, to be checked before the design has chosen one."""

    name = "auto"
    offers = ~Offer(0)


def coefficient_table(names: Collection[str], estimates: Estimates) -> dict[str, Table]:
    """Table the covariates, whose coefficients come first among the estimates."""
    keys, first = pd.DataFrame({"term": list(names)}), np.arange(len(names))
    return {"coefficients": Table(keys, estimates.take(first), shown=True)} if names else {}


def with_slack(duration: float) -> float:
    """Stretch a duration by a hair, so that rounding in fractional times cannot shorten it."""
    return duration + 1e-8 if duration else 0


def event_unit(panel: Panel) -> str:
    return f"{panel.index.timeline.unit} since adoption; 0 is the first treated period"
