"""One module per R function.

Those that write code or lay out a table are listed here, and those that users call in ``did.r``.
"""

from did.interop.program import Program
from did.interop.r.functions import (
    aggte,
    att_gt,
    conf_int,
    did2s,
    did_had,
    did_imputation,
    did_multiplegt_dyn,
    did_multiplegt_stat,
    feols,
    sunab,
)
from did.interop.r.layout import coefficients

FUNCTIONS = (
    att_gt.FUNCTION,
    aggte.FUNCTION,
    did_imputation.FUNCTION,
    did2s.FUNCTION,
    feols.FUNCTION,
    conf_int.FUNCTION,
    sunab.FUNCTION,
    did_multiplegt_dyn.FUNCTION,
    did_multiplegt_stat.FUNCTION,
    did_had.FUNCTION,
)

R = Program(
    name="R",
    counterparts=FUNCTIONS,
    coefficients=lambda outcome, rows, alpha: coefficients(outcome, rows),
)
