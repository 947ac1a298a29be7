"""What a fit on switchers keeps, to recompute its influence."""

from did.engines.switchers.columns import Columns
from did.engines.switchers.comparison import Roles, Span
from did.engines.switchers.covariates import Adjustment
from did.engines.switchers.influence import SwitcherInfluence
from did.engines.switchers.paths import Paths

RECORDS = {
    "switcher_adjustment": Adjustment,
    "switcher_columns": Columns,
    "switcher_influence": SwitcherInfluence,
    "switcher_paths": Paths,
    "switcher_roles": Roles,
    "switcher_span": Span,
}
