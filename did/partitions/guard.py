"""All partitions must end with equal results, so a sum that one kept to itself shows here."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from did.errors import DidError
from did.inference.aggregation import aggregate
from did.inference.estimates import Estimates
from did.inference.estimation import Estimation
from did.numerics import Array
from did.results import Result
from did.results.context import working

# Machines of one cluster may round differently.
_TOLERANCE = 1e-10

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Printed(Generic[Outcome]):
    """A check's outcome, which equals another if it prints the same."""

    outcome: Outcome

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Printed) and str(self.outcome) == str(other.outcome)


class Agreed:
    """A result that equals another if their words, estimates and variances do."""

    def __init__(self, result: Result) -> None:
        self.result = result
        context, tables = result._context, [t for fit in result._members for t in _tables(fit)]
        samplings = [table.sampling for table in tables]
        self._words = (context.facts, context.notes, context.samples)
        self._counts = np.array([(s.n_clusters or 0, s.df, s.test_df) for s in samplings])
        self._estimates = np.concatenate([table.values for table in tables])
        with working(False):  # the passes have the progress bar
            self._variances = [t.sampling.influence.variances(t.gradient) for t in tables]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Agreed):
            return False
        if self._words != other._words or not _is_close(self._counts, other._counts, _TOLERANCE):
            return False
        rounding = _TOLERANCE * _largest(self._estimates)
        if not _is_close(self._estimates, other._estimates, rounding):
            return False
        # Each table has its own scale: a coefficient's variance may dwarf those of the effects.
        return all(
            _is_close(ours, theirs, _TOLERANCE * _largest(ours) + rounding**2)
            for ours, theirs in zip(self._variances, other._variances, strict=True)
        )


def _tables(fit: Estimation) -> Iterator[Estimates]:
    """Yield the cells, the overall effect and the method's own tables."""
    if fit.model is not None:
        yield Estimates.of_parameters(
            fit.model.cells.estimate, fit.model.n_parameters, fit.sampling
        )
        # Means of cells also depend on their covariances, and on those of the cohorts' sizes.
        for kind in ("simple", "event"):
            with suppress(DidError):  # a fit that pools the cohorts has no simple mean
                yield aggregate(fit.model, fit.sampling, kind, (None, None), None).estimates
    if fit.overall is not None:
        yield fit.overall
    for table in fit.extras.values():
        if table.estimates is not None:
            yield table.estimates


def _largest(numbers: Array) -> float:
    return float(np.abs(numbers[np.isfinite(numbers)]).max(initial=0))


def _is_close(ours: Array, theirs: Array, tolerance: float) -> bool:
    if ours.shape != theirs.shape:
        return False
    return np.allclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=True)
