"""What engines hand to a variance, and what they get back.

An engine declares what it ``offers``, and passes an object with that evidence to
``variance.measure``. Each variance states what it reads as a protocol in its own module. Evidence
is worked out only when it is asked for, so an engine pays for the chosen variance alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Protocol

import numpy as np

from did.errors import Note
from did.inference.estimates import Sampling
from did.inference.influence import Influence


class Offer(Flag):
    """The kinds of evidence. A method takes every variance whose needs it offers."""

    SCORES = auto()  # each cluster's influence on the parameters
    ROW_SCORES = auto()  # the same with every row as its own cluster
    PLACES = auto()  # scores that are kept place by place, with each place's neighbours
    RESIDUALS = auto()  # a regression's bread and residual variance
    LEVERAGE = auto()  # a regression's basis and residuals, row by row
    PATH_SCORES = auto()  # scores centred within each path of treatment
    FIRST_STEP = auto()  # scores with the exact error of the covariates' slopes
    ASSIGNMENT = auto()  # the cohorts' mean paths and covariances, under random adoption dates
    RESAMPLING = auto()  # the parameters when clusters are given random weights
    PLACEBOS = auto()  # the parameters when controls are given the treatment dates
    FIXED_WEIGHTS = auto()  # the parameters without each cluster, at the fitted weights
    TUNED_REFITS = auto()  # the same with weights or factors refitted, and any tuning kept
    NULL_RESIDUALS = auto()  # the gaps of a fit to all periods, with an effect taken off
    REFITS = auto()  # the fit without each cluster, from sums by cluster or by refitting
    CLUSTER_SUMS = auto()  # the estimates as linear functions of sums by cluster


class Scored(Protocol):
    """Evidence of ``Offer.SCORES``. Intervals use t(df) and joint tests F(·, test_df)."""

    @property
    def n_clusters(self) -> int: ...

    @property
    def df(self) -> float: ...

    @property
    def test_df(self) -> float: ...

    def influences(self) -> Sequence[Influence]:
        """Return one influence or, with two-way clusters, each way's and their intersection's."""


@dataclass(frozen=True)
class Collected:
    """Scores that the engine has already gathered along with its estimates."""

    influence: Influence
    n_clusters: int
    df: float = np.inf
    test_df: float = np.inf

    def influences(self) -> Sequence[Influence]:
        return [self.influence]


@dataclass(frozen=True)
class Uncertainty:
    """A variance's answer, with any lines for the summary's header and any caveats."""

    sampling: Sampling
    facts: dict[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
