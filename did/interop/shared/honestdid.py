"""HonestDiD's arguments, which are the same in Stata and R."""

from __future__ import annotations

from typing import Any

import numpy as np

from did.errors import DidError
from did.numerics import Array
from did.results import Effects


def sensitivity(
    estimates: Array,
    covariance: Array,
    n_leads: int,
    kind: str,
    bounds: Any,
    target: Any,
    alpha: float,
) -> Any:
    """The estimates are the leads and then the effects, without the reference period."""
    n_effects = len(estimates) - n_leads
    if n_leads < 1 or n_effects < 1:
        raise DidError("HonestDiD needs at least one period before treatment and one after.")
    if target is not None and np.size(target) != n_effects:
        raise DidError(f"l_vec needs a weight for each of the {n_effects} periods after treatment.")
    events = [*range(-n_leads - 1, -1), *range(n_effects)]
    study = Effects.from_event_study(estimates, covariance, events, alpha)
    return study.sensitivity(kind, bounds, 0 if target is None else list(np.ravel(target)))
