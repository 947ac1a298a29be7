"""Cross-validate matrix completion, on controls that are given the treated units' dates."""

from __future__ import annotations

import numpy as np

from did.engines.synthetic.study import Study
from did.errors import DidError
from did.numerics import Array
from did.numerics.completion import ROUGH, Incomplete, Shrinkage

FOLDS = 5


def untreated_part(study: Study, starts: Array) -> Incomplete:
    return Incomplete(study.outcome, study.covariates, _before(study, starts, study.cohort))


def held_out_errors(study: Study, thresholds: Array) -> Array:
    """Try the thresholds in turn, until two of them have gained next to nothing."""
    folds, errors = _folds(study), []
    states: list[Array | None] = [None] * len(folds)
    for threshold in thresholds:
        squares = []
        for fold, (others, held_out) in enumerate(folds):
            fit = others.completed(Shrinkage(threshold), ROUGH, states[fold])
            misses = study.outcome - study.covariates @ fit.slopes - fit.fitted
            states[fold] = fit.state
            squares.append(misses[held_out] ** 2)
        errors.append(np.concatenate(squares).mean())
        if len(errors) > 2 and min(errors[-2:]) > 0.999 * min(errors[:-2]):
            break
    return np.array(errors)


def first_of_the_best(errors: Array, study: Study) -> int:
    return int(np.argmax(errors <= errors.min() + 1e-12 * np.nanvar(study.outcome)))


def _before(study: Study, starts: Array, cohort: Array) -> Array:
    """Mark the rows before each unit's start, which for the controls is the end."""
    is_before = np.arange(len(study.times)) < np.append(starts, len(study.times))[cohort, None]
    return np.asarray(is_before & np.isfinite(study.outcome))


def _folds(study: Study) -> list[tuple[Incomplete, Array]]:
    """In each fold, some controls take the treated units' cohorts, in proportion to their sizes."""
    controls, treated = np.flatnonzero(study.is_control), study.cohort[~study.is_control]
    pretended = treated[
        ((np.arange(len(controls)) + 0.5) * len(treated) // len(controls)).astype(int)
    ]
    untreated, n_folds, folds = (
        _before(study, study.starts, study.cohort),
        min(FOLDS, len(controls)),
        [],
    )
    for fold in range(n_folds):
        cohort = study.cohort.copy()
        cohort[controls[fold::n_folds]] = pretended[fold::n_folds]
        known = _before(study, study.starts, cohort)
        held_out = untreated & ~known & known.any(axis=0) & known.any(axis=1, keepdims=True)
        if held_out.any():
            folds.append((Incomplete(study.outcome, study.covariates, known), held_out))
    if not folds:
        raise DidError("The controls have too few rows to cross-validate on. Give penalty=.")
    return folds
