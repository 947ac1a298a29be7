"""What a group-time fit with covariates keeps, to recompute its influence."""

from did.engines.att_gt.adjusted import AdjustedInfluence
from did.engines.att_gt.learners import CrossFitted
from did.engines.att_gt.observations import Comparison, Observations
from did.engines.att_gt.two_by_two import Slopes, TwoByTwo

RECORDS = {
    "adjusted_influence": AdjustedInfluence,
    "cross_fitted": CrossFitted,
    "group_time_comparison": Comparison,
    "observations": Observations,
    "two_by_two": TwoByTwo,
    "two_by_two_slopes": Slopes,
}
