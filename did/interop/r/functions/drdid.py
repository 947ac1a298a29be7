"""DRDID::drdid."""

from __future__ import annotations

from typing import Any

import pandas as pd

from did.api import caller_scope
from did.data.table import Table, numbers
from did.engines.att_gt.plan import TRIM
from did.errors import DidError
from did.interop.fitting import COHORT, fitted, spec_of
from did.interop.r.arguments import chosen, refusing, terms_of
from did.interop.shared.drdid import cohort_of
from did.results import Result


@refusing("inffunc", "boot_type")
def drdid(
    yname: str,
    tname: str,
    idname: str | None = None,
    dname: str | None = None,
    xformla: str | None = None,
    data: Any = None,
    panel: bool = True,
    estMethod: str = "imp",
    weightsname: str | None = None,
    boot: bool = False,
    nboot: int = 999,
    trim_level: float = TRIM,
) -> Result:
    """DRDID::drdid, for two groups and two periods. Its bootstrap is always the multiplier one.

    >>> import did
    >>> df = did.simulate(periods=2, cohorts={2: 0.5}, noise=0, effect=1)
    >>> round(drdid("y", "time", "unit", "first_treat", "~ x", df).att.estimate, 6)
    1.0
    """
    if dname is None or (panel and idname is None):
        raise DidError("drdid needs dname, and idname unless panel=False.")
    source, terms = Table(data), terms_of(xformla, "xformla")
    named = filter(None, (yname, tname, idname, weightsname))
    used = dict.fromkeys([*named, *(name for name in source.names if name in (xformla or ""))])
    frame = pd.DataFrame({name: source.column(name, "an argument") for name in used})
    frame[COHORT] = cohort_of(
        *(
            numbers(source.column(name, "an argument"), "an argument") * 1.0
            for name in (dname, tname)
        )
    )
    if frame[COHORT].isna().any():
        raise DidError(f"{dname} is missing on some rows; drop them first.")
    return fitted(
        spec_of(
            yname, None, unit=idname if panel and idname else COHORT, time=tname, covariates=terms
        ),
        frame,
        caller_scope(),
        method="att_gt",
        estimator=chosen("estMethod", estMethod, {"imp": "dr_improved", "trad": "dr"}),
        trim=trim_level,
        cohort=COHORT,
        panel=None if panel else False,
        weights=weightsname,
        bootstrap=nboot if boot else None,
    )
