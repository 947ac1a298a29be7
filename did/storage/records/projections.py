"""The sums by cluster of local projections, stacked regressions and instruments."""

from did.engines.regressions.horizon_sums import Groups, Horizon, HorizonSums
from did.engines.regressions.iv_sums import IvSums
from did.engines.regressions.lp_did_sums import LpDidSums
from did.engines.regressions.projection_sums import ProjectionSums
from did.engines.regressions.stacked_sums import CopiedSums, StackedSums

RECORDS = {
    "copied_sums": CopiedSums,
    "horizon": Horizon,
    "horizon_groups": Groups,
    "horizon_sums": HorizonSums,
    "iv_sums": IvSums,
    "lp_did_sums": LpDidSums,
    "projection_sums": ProjectionSums,
    "stacked_sums": StackedSums,
}
