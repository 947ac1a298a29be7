"""bacondecomp::bacon."""

from __future__ import annotations

from typing import Any

from did.checks.bacon import BaconStudy
from did.checks.study import study_function
from did.errors import DidError
from did.formula.tokens import quote
from did.interop.r.arguments import refusing


@refusing("quietly")
def bacon(formula: str, data: Any, id_var: str, time_var: str) -> Any:
    """bacondecomp::bacon, as ``did.bacon``.

    >>> import did
    >>> len(bacon("l_homicide ~ post", did.datasets.castle(), "sid", "year").tidy())
    25
    """
    if "|" in formula or formula.replace(" ", "").endswith("+."):
        raise DidError("bacon's formula is y ~ treated, with any covariates written out.")
    return study_function(BaconStudy)(f"{formula} | {quote(id_var)} + {quote(time_var)}", data)
