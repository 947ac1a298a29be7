"""Cells, estimates, tests, and the forms of influence that engines share."""

from did.inference.bootstrap import Bootstrap
from did.inference.cells import CellModel, Cells
from did.inference.estimates import Estimates, Sampling
from did.inference.estimation import Estimation, OtherSampling, Table
from did.inference.influence import (
    FactoredInfluence,
    GramBlock,
    KnownCovariance,
    Link,
    Loading,
    Mapped,
    Scores,
    Spatial,
    StackedInfluence,
    Summed,
    Unmeasured,
)
from did.inference.inversions import Inversions
from did.inference.levels import LevelBlock, Levels
from did.inference.randomised import Randomised
from did.inference.variances.hc2 import Hc2
from did.inference.wald import JointTest

RECORDS = {
    "bootstrap": Bootstrap,
    "cell_model": CellModel,
    "cells": Cells,
    "estimates": Estimates,
    "estimation": Estimation,
    "factored_influence": FactoredInfluence,
    "gram_block": GramBlock,
    "hc2_influence": Hc2,
    "joint_test": JointTest,
    "known_covariance": KnownCovariance,
    "level_block": LevelBlock,
    "levels": Levels,
    "link": Link,
    "loading": Loading,
    "mapped_influence": Mapped,
    "method_table": Table,
    "other_sampling": OtherSampling,
    "randomised_influence": Randomised,
    "inversions": Inversions,
    "sampling": Sampling,
    "scores": Scores,
    "spatial_influence": Spatial,
    "stacked_influence": StackedInfluence,
    "summed_influence": Summed,
    "unmeasured": Unmeasured,
}
