"""What the ways of drawing studies like this one share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from did.checks.shared.errors import eligible_rows, for_each_side
from did.data.panel import Clustering, Panel
from did.engines.linear import LinearModel
from did.errors import Note
from did.numerics import Array


class Draws(ABC):
    adds_effects: ClassVar[bool] = True

    @property
    @abstractmethod
    def words(self) -> str:
        """Say how the outcomes are drawn."""

    @property
    def caveats(self) -> tuple[Note, ...]:
        return ()

    @property
    def largest_effect(self) -> float:
        return np.inf

    @abstractmethod
    def untreated(self, panel: Panel, rng: np.random.Generator) -> Panel:
        """Return the panel with outcomes on which the treatment has no effect."""

    def with_effect(self, panel: Panel, effect: float, seed: int) -> Panel:
        return replace(panel, outcome=panel.outcome + effect * exposure(panel))

    def scale(self, outcome: str) -> str:
        """Name what the effect is an effect on."""
        return outcome


def exposure(panel: Panel) -> Array:
    """Return the treatment, less the rows that a triple difference takes it not to reach."""
    eligible = eligible_rows(panel)
    return panel.treatment if eligible is None else panel.treatment * eligible


def untreated_level(panel: Panel) -> Array:
    """Predict the outcome from the untreated rows, for the methods that look at its level."""
    return for_each_side(_level, panel) if panel.design.is_absorbing else panel.index.constant(0.0)


def _level(panel: Panel) -> Array:
    panel = replace(panel, clusters=(Clustering.of_units(panel.spec.unit, panel.index),))
    model = LinearModel.of(panel, [panel.cohort_codes], list(panel.covariates.values()))
    within = model.within(model.time < panel.cohorts.dates[model.pieces.cohort])
    residuals = within.residuals(within.solve(model.effects, model.no_regressors))
    return np.asarray(panel.outcome - model.pieces.scatter(residuals))
