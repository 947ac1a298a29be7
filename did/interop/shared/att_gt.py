"""What neither csdid nor R's att_gt can do."""

from __future__ import annotations

from did.interop.writing import require, require_defaults
from did.results.call import Call


def require_plain_cells(call: Call) -> None:
    is_numbered = call.has_numeric_unit or not call["panel"]
    require(is_numbered, f"{call.spec.unit} must first be recoded as numbers")
    require_defaults(
        call,
        "its ATT(g,t)",
        baseline_outcome=False,
        outcome_learner=None,
        propensity_learner=None,
        folds=None,
        efficient=False,
        covariate_timing="base",
    )
