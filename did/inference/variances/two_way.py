"""Clustering on two columns: V = V_a + V_b − V_{a∩b} (Cameron, Gelbach and Miller, 2011)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from did.errors import Note
from did.inference.evidence import Scored
from did.inference.influence import Influence, KnownCovariance
from did.numerics import Array


class ScoredTwoWays(Scored, Protocol):
    """Scores by two clusterings. Their covariance is built whole, so its size must be known."""

    @property
    def n_parameters(self) -> int: ...


def two_way(influences: Sequence[Influence], n_parameters: int) -> tuple[Influence, list[Note]]:
    """Combine the influences of each way and of their intersection."""
    identity = sparse.eye_array(n_parameters, format="csc")
    one, other, both = (influence.covariance(identity) for influence in influences)
    matrix, notes = two_way_covariance(one, other, both)
    return KnownCovariance(matrix), notes


def two_way_covariance(one: Array, other: Array, both: Array) -> tuple[Array, list[Note]]:
    """The difference need not be a covariance, so negative eigenvalues are set to 0."""
    matrix = one + other - both
    scale = np.sqrt(np.diag(one + other)) + 1e-300
    if np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > -1e-10:
        return matrix, []
    eigenvalues, vectors = np.linalg.eigh(matrix)
    message = "The two-way covariance had negative eigenvalues, which were set to 0."
    floored = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
    return floored, [Note("covariance", message)]
