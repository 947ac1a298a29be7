"""One module per Stata command. To add one, declare its ``COMMAND`` and list it here."""

from did.interop.program import Program
from did.interop.stata.commands import (
    areg,
    bacondecomp,
    csdid,
    did2s,
    did_had,
    did_imputation,
    did_multiplegt_dyn,
    did_multiplegt_stat,
    egen,
    estat,
    eventstudyinteract,
    generate,
    jwdid,
    keep,
    lpdid,
    reghdfe,
    regress,
    replace,
    sdid,
    stute_test,
    twowayfeweights,
    wald_test,
    xtreg,
    xtset,
)
from did.interop.stata.layout import coefficients
from did.interop.stata.writing import prepare

COMMANDS = (
    csdid.COMMAND,
    did_imputation.COMMAND,
    did2s.COMMAND,
    did_multiplegt_dyn.COMMAND,
    did_multiplegt_stat.COMMAND,
    eventstudyinteract.COMMAND,
    twowayfeweights.COMMAND,
    bacondecomp.COMMAND,
    did_had.COMMAND,
    stute_test.COMMAND,
    sdid.COMMAND,
    jwdid.COMMAND,
    lpdid.COMMAND,
    regress.COMMAND,
    areg.COMMAND,
    reghdfe.COMMAND,
    xtreg.COMMAND,
    estat.COMMAND,
    wald_test.COMMAND,
    xtset.COMMAND,
    generate.COMMAND,
    replace.COMMAND,
    egen.COMMAND,
    keep.COMMAND,
)

STATA = Program(name="Stata", counterparts=COMMANDS, coefficients=coefficients, prepare=prepare)
