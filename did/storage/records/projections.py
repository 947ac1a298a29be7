"""The sums by cluster of local projections, stacked regressions and instruments."""

from did.engines.regressions.lp_did_sums import Groups, Horizon, LpDidSums
from did.engines.regressions.projection_sums import ProjectionSums

RECORDS = {
    "lp_did_groups": Groups,
    "lp_did_horizon": Horizon,
    "lp_did_sums": LpDidSums,
    "projection_sums": ProjectionSums,
}
