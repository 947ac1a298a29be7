"""R's functions, with their argument names and defaults. A dot in a name becomes ``_``.

>>> import did
>>> fit = did.r.att_gt("l_homicide", "year", "sid", "first_post", data=did.datasets.castle())
>>> round(did.r.aggte(fit, type="simple").overall.estimate, 6)
0.110383

R's formulas are strings and its vectors lists. An argument that is not in a signature is refused.
"""

from did.interop.r.functions.aggte import aggte
from did.interop.r.functions.att_gt import att_gt
from did.interop.r.functions.bacon import bacon
from did.interop.r.functions.did2s import did2s
from did.interop.r.functions.did_imputation import did_imputation
from did.interop.r.functions.did_multiplegt_dyn import did_multiplegt_dyn
from did.interop.r.functions.displays import etable, ggdid, iplot
from did.interop.r.functions.drdid import drdid
from did.interop.r.functions.etwfe import emfx, etwfe
from did.interop.r.functions.feols import feols
from did.interop.r.functions.honestdid import (
    createSensitivityResults,
    createSensitivityResults_relativeMagnitudes,
)
from did.interop.r.functions.synthdid import panel_matrices, synthdid_estimate
from did.interop.r.functions.twowayfeweights import twowayfeweights

__all__ = [
    "aggte",
    "att_gt",
    "bacon",
    "createSensitivityResults",
    "createSensitivityResults_relativeMagnitudes",
    "did2s",
    "did_imputation",
    "did_multiplegt_dyn",
    "drdid",
    "emfx",
    "etable",
    "etwfe",
    "feols",
    "ggdid",
    "iplot",
    "panel_matrices",
    "synthdid_estimate",
    "twowayfeweights",
]


def __dir__() -> list[str]:
    """Offer only the public names for completion."""
    return __all__
