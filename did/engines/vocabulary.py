"""The options that several calls share. A name has one meaning and one range wherever it occurs."""

from __future__ import annotations

from typing import Any

import numpy as np

from did.errors import DidError

MAX_DRAWS = 1_000_000

HELP = {
    "anticipation": "how long before adoption units may respond, in units of the time column.",
    "cohort": "column with each unit's first treated period. 0, missing and infinity mean never. "
    "Without it, cohorts are derived from the treatment.",
    "never": "the cohort code of the never treated, where it is another one or 0 is also a period.",
    "weights": "column of sampling weights.",
    "cluster": "column to cluster on. The default is the unit, or each row where the unit column "
    "is the cohort column. In a fit to cross-sections, False takes the rows as independent.",
    "vcov": "how uncertainty is measured.",
    "coordinates": 'for vcov="conley", the columns of latitude and longitude in degrees, as in '
    '"lat + lon".',
    "cutoff": 'for vcov="conley", the distance in kilometres beyond which places are independent.',
    "panel": "False for repeated cross-sections and for several rows per unit and period.",
    "event_time": '"periods" counts time in observed periods, such as business days, and not in '
    "units of the time column. Anticipation and trends then count them too.",
    "by": "column of subgroups, each fitted on its own.",
    "alpha": "intervals and bands have level 1 - alpha.",
    "seed": "seeds whatever is drawn at random.",
    "bootstrap": "number of multiplier-bootstrap draws; by default, analytic standard errors.",
    "multiplier": 'the bootstrap\'s: "rademacher", "mammen" or "webb".',
    "progress": "whether work that takes over two seconds shows a progress bar.",
}

_LEAST = {
    **dict.fromkeys(("anticipation", "baseline_outcome", "degree", "lag", "lagged_changes"), 0),
    **dict.fromkeys(("factors", "knots", "lags", "placebos", "seed"), 0),
    **dict.fromkeys(("base_periods", "continuous", "effects", "follow_up", "periods"), 1),
    **{"folds": 2, "points": 10, "replications": 20},
}


def check_range(name: str, value: Any) -> None:
    """The value already has the option's type."""
    if value is None or isinstance(value, str):
        return
    if name in _LEAST and not _LEAST[name] <= np.min(value) < np.inf:
        raise DidError(f"{name} must be {_LEAST[name]} or more; got {value}.")
    if name == "bootstrap" and not 20 <= value <= MAX_DRAWS:
        raise DidError(f"bootstrap is a number of draws, from 20 to {MAX_DRAWS:,}; try 999.")
    if name == "alpha" and not 0 < value < 1:
        raise DidError(f"alpha must lie between 0 and 1, as in 0.05; got {value}.")
    if name == "cutoff" and not 0 < value < np.inf:
        raise DidError(f"cutoff is a distance in kilometres, above 0; got {value}.")
    if name == "power" and not 0 < value < 1:
        raise DidError(f"power must lie between 0 and 1, as in 0.8; got {value}.")
    if name in ("discount", "trim") and not 0 < value <= 1:
        raise DidError(f"{name} must be above 0 and at most 1; got {value}.")
    if name in ("penalty", "threshold") and not 0 < value < np.inf:
        raise DidError(f"{name} must be above 0; got {value}.")
    if name == "bin":
        check_ends(name, value)


def check_ends(name: str, ends: tuple[float | None, float | None] | None) -> None:
    low, high = ends or (None, None)
    if (low is not None and low >= 0) or (high is not None and high < 0):
        raise DidError(
            f"{name} needs a negative event time and one from 0 on, as in (-4, 5); got {ends}."
        )
