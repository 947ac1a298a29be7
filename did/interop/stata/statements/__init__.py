"""The commands that prepare the data, define names, or change nothing."""

from did.interop.stata.statements import (
    carryforward,
    definitions,
    egen,
    generate,
    housekeeping,
    keep,
    replace,
    rows,
    summaries,
    variables,
    xtset,
)

STATEMENTS = (
    xtset.COMMAND,
    generate.COMMAND,
    replace.COMMAND,
    egen.COMMAND,
    carryforward.COMMAND,
    keep.COMMAND,
    *variables.COMMANDS,
    *rows.COMMANDS,
    *summaries.COMMANDS,
    *definitions.COMMANDS,
    *housekeeping.COMMANDS,
)
