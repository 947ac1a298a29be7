"""synthdid::panel.matrices and synthdid::synthdid_estimate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from did.data.table import Table
from did.engines.synthetic import SyntheticDid
from did.errors import DidError
from did.interop.fitting import fitted, spec_of
from did.interop.r.arguments import refusing
from did.results import Result


@dataclass(frozen=True, kw_only=True)
class _RawCovariates(SyntheticDid):
    standardises_covariates = False


@refusing("treated_last")
def panel_matrices(
    panel: Any, unit: Any = 1, time: Any = 2, outcome: Any = 3, treatment: Any = 4
) -> dict[str, Any]:
    """synthdid::panel.matrices. Columns are given by name, or by their number from 1.

    >>> import did
    >>> organs = did.datasets.organ_donations()
    >>> setup = panel_matrices(organs, "state", "quarter", "rate", "active_choice")
    >>> setup["N0"], setup["T0"]
    (26, 3)
    """
    source = Table(panel)
    roles = {"unit": unit, "time": time, "Y": outcome, "W": treatment}
    names = {
        role: source.names[at - 1] if isinstance(at, int) else at for role, at in roles.items()
    }
    frame = pd.DataFrame({role: source.column(name, role) for role, name in names.items()})
    if frame.isna().any(axis=None) or frame.duplicated(["unit", "time"]).any():
        raise DidError(
            "panel_matrices needs one row for each unit and period, with no missing value."
        )
    y, w = (frame.pivot(index="unit", columns="time", values=name) for name in "YW")
    order = np.argsort(w.to_numpy(float).any(axis=1), kind="stable")
    y, w = y.iloc[order], w.iloc[order].astype(float)
    n_controls, n_before = int((w == 0).all(axis=1).sum()), int((w == 0).all(axis=0).sum())
    block = (np.arange(len(w))[:, None] >= n_controls) & (np.arange(w.shape[1]) >= n_before)
    if y.isna().any(axis=None) or not block.any() or not np.array_equal(w, block):
        raise DidError(
            "synthdid needs a balanced panel with one date of adoption; see did.synthetic_did."
        )
    return {"Y": y, "N0": n_controls, "T0": n_before, "W": w}


@refusing()
def synthdid_estimate(Y: Any, N0: int, T0: int, X: Any = None) -> Result:
    """synthdid::synthdid_estimate. ``Y`` is units × periods, with the controls and the periods
    before treatment first, and ``X`` has a third axis. The errors are ``did.synthetic_did``'s.

    >>> import did
    >>> organs = did.datasets.organ_donations()
    >>> setup = panel_matrices(organs, "state", "quarter", "rate", "active_choice")
    >>> fit = synthdid_estimate(setup["Y"], setup["N0"], setup["T0"])
    >>> round(fit.att.estimate, 3)
    -0.018
    """
    values = np.asarray(Y, dtype=float)
    if values.ndim != 2 or not (0 < N0 < len(values) and 0 < T0 < values.shape[1]):
        raise DidError("Y is a matrix with more rows than N0, and more columns than T0.")
    covariates = np.zeros((*values.shape, 0)) if X is None else np.atleast_3d(np.asarray(X, float))
    if covariates.shape[:2] != values.shape:
        raise DidError("X needs Y's rows and columns, and a third axis for the covariates.")
    unit, period = np.indices(values.shape).reshape(2, -1)
    names = [f"X{number + 1}" for number in range(covariates.shape[2])]
    labels = Y.index[unit] if isinstance(Y, pd.DataFrame) and Y.index.is_unique else unit + 1
    columns = {
        "unit": labels,
        "time": period + 1,
        "Y": values.ravel(),
        "W": (unit >= N0) & (period >= T0),
    }
    return fitted(
        spec_of("Y", "W", unit="unit", time="time", covariates=names),
        pd.DataFrame(
            columns | dict(zip(names, covariates.reshape(values.size, len(names)).T, strict=True))
        ),
        variant=_RawCovariates,
        method="synthetic_did",
        placebos=0,
        covariate_slopes="optimized" if names else None,
    )
