"""Weighted sums whose weights differ from one deletion of a cluster to the next.

A *sample* is the data without one cluster or, in the last place, with all of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from did.numerics import Array, Matrix
from did.numerics.matrices import indicator, ratio


@dataclass(frozen=True)
class Averaging:
    """Term e adds ``weights[:, e]`` × input ``source[e]`` to output ``target[e]``.

    ``weights`` has a row for each sample, or one for all. ``empty`` marks samples × the outputs
    that have nothing left to average.
    """

    source: Array
    target: Array
    weights: Array
    n_inputs: int
    empty: Array

    @classmethod
    def fixed(cls, matrix: Matrix) -> Averaging:
        """Apply one matrix of inputs × outputs in all samples."""
        terms = sparse.coo_array(matrix)
        n_inputs, n_outputs = terms.shape
        nowhere = np.zeros((1, n_outputs), dtype=bool)
        return cls(terms.row, terms.col, terms.data[None, :], n_inputs, nowhere)

    @classmethod
    def means(
        cls, values: Array, source: Array, target: Array, masses: Array, n_outputs: int
    ) -> Averaging:
        """Average, in each sample, the inputs that it has."""
        masses = np.where(np.isnan(values[:, source]), 0, np.nan_to_num(masses))
        totals = masses @ indicator(target, n_outputs)
        return cls(source, target, ratio(masses, totals[:, target]), values.shape[1], totals == 0)

    def after_its_inputs(self) -> Averaging:
        """Pass the inputs through as the first outputs."""
        inputs = np.arange(self.n_inputs)
        return Averaging(
            np.concatenate([inputs, self.source]),
            np.concatenate([inputs, self.n_inputs + self.target]),
            np.pad(self.weights, ((0, 0), (self.n_inputs, 0)), constant_values=1),
            self.n_inputs,
            np.pad(self.empty, ((0, 0), (self.n_inputs, 0))),
        )

    def outputs(self, values: Array) -> Array:
        """Take samples × inputs to samples × outputs. A missing input that counts gives NaN."""
        terms = np.where(self.weights != 0, self.weights * values[:, self.source], 0)
        return np.where(self.empty, np.nan, terms @ indicator(self.target, self.empty.shape[1]))

    def on_inputs(self, on_outputs: Array) -> Array:
        """Turn weights of outputs × samples × combinations into weights on the inputs."""
        terms = on_outputs[self.target] * self.weights.T[:, :, None]
        size = terms.shape[1] * terms.shape[2]
        sums = indicator(self.source, self.n_inputs).T @ terms.reshape(len(terms), size)
        return np.asarray(sums).reshape(self.n_inputs, *terms.shape[1:])
