"""TwoWayFEWeights::twowayfeweights."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from did.checks.study import study_function
from did.checks.weights import TwfeWeights, WeightsStudy
from did.data.table import Table
from did.errors import DidError, unknown
from did.formula.tokens import quote
from did.interop.fitting import spec_of
from did.interop.r.arguments import listed, refusing

Names = str | Sequence[str] | None

_TYPES: dict[str, dict[str, Any]] = {
    "feTR": {},
    "feS": {"on": "switches"},
    "fdTR": {"regression": "fd", "differenced": True},
    "fdS": {"regression": "fd", "differenced": True, "on": "switches"},
}


class _AsInR(WeightsStudy):
    as_in_r = True


@refusing()
def twowayfeweights(
    data: Any,
    Y: str,
    G: str,
    T: str,
    D: str,
    type: str = "feTR",
    D0: str | None = None,
    summary_measures: bool = False,
    controls: Names = None,
    weights: Any = None,
    other_treatments: Names = None,
    test_random_weights: Names = None,
    path: str | os.PathLike[str] | None = None,
) -> TwfeWeights:
    """``did.twfe_weights`` with the arguments of R's ``twowayfeweights``.

    >>> import did
    >>> twowayfeweights(did.datasets.castle(), "l_homicide", "sid", "year", "post").n_positive
    95

    For "fdTR" and "fdS", ``Y``, ``D`` and ``controls`` are first differences, and "fdTR" needs the
    treatment's level as ``D0``. ``weights`` is a column's name, or one number per row. ``path``
    saves ``tidy()`` as CSV. The result has the summary measures whatever ``summary_measures`` is.
    """
    if type not in list(_TYPES):
        raise unknown("type", type, _TYPES)
    if (D0 is not None) != (type == "fdTR"):
        raise DidError("D0, the treatment in levels, is needed by type='fdTR' and by no other.")
    covariates, others, tested = map(listed, (controls, other_treatments, test_random_weights))
    if others and type != "feTR":
        raise DidError("other_treatments needs type='feTR'.")
    names = [Y, G, T, D, *listed(D0), *covariates, *others, *tested]
    frame, weights = _frame(Table(data), names, weights)
    options = {
        "treatment_level": D0,
        "weights": weights,
        "other_treatments": " + ".join(map(quote, others)) or None,
        "predictors": " + ".join(map(quote, tested)) or None,
        "panel": False if frame.duplicated([G, T]).any() else None,
    }
    given = {name: value for name, value in options.items() if value is not None}
    spec = spec_of(Y, D, unit=G, time=T, covariates=map(quote, covariates))
    study = study_function(_AsInR if type == "feS" else WeightsStudy)
    result = study(spec, frame, **_TYPES[type], **given)
    if path is not None:
        _save(result.tidy(), path)
    return result


def _frame(table: Table, names: list[str], weights: Any) -> tuple[pd.DataFrame, str | None]:
    """Return the named columns with the weights among them, and the weights' name."""
    if isinstance(weights, str):
        names = [*names, weights]
    if not all(isinstance(name, str) for name in names):
        raise DidError("Y, G, T, D, D0 and the lists of variables take column names, as text.")
    frame = pd.DataFrame({name: table.column(name, "named in the call") for name in names})
    if weights is None or isinstance(weights, str):
        return frame, weights
    if np.shape(weights) != (len(frame),):
        raise DidError(f"weights must be a column's name, or {len(frame):,} numbers.")
    frame["(weights)"] = np.asarray(weights)
    return frame, "(weights)"


def _save(weights: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    try:
        weights.to_csv(path, index=False)
    except OSError as error:
        raise DidError(f"Cannot write to path={path!r}: {error}") from None
