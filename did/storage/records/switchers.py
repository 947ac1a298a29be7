"""What a fit on switchers keeps, to recompute its influence and its deletions."""

from did.engines.switchers.columns import Columns
from did.engines.switchers.comparison import Roles, Span
from did.engines.switchers.covariates import Adjustment
from did.engines.switchers.influence import SwitcherInfluence
from did.engines.switchers.paths import Paths
from did.engines.switchers.sums.did_l import DidLSums
from did.engines.switchers.sums.did_m import DidMSums, StepSums
from did.engines.switchers.sums.gaps import GapSums
from did.engines.switchers.sums.lag_effects import LagSums, Plans
from did.engines.switchers.sums.layout import Piece
from did.engines.switchers.sums.members import Members

RECORDS = {
    "did_l_sums": DidLSums,
    "did_m_step_sums": StepSums,
    "did_m_sums": DidMSums,
    "lag_plans": Plans,
    "lag_sums": LagSums,
    "switcher_adjustment": Adjustment,
    "switcher_columns": Columns,
    "switcher_gap_sums": GapSums,
    "switcher_influence": SwitcherInfluence,
    "switcher_members": Members,
    "switcher_paths": Paths,
    "switcher_piece": Piece,
    "switcher_roles": Roles,
    "switcher_span": Span,
}
