"""What the instrumental-variable estimators report about their two stages."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.base import Fit, Table
from did.errors import Note
from did.inference.estimates import Estimates
from did.inference.ratios import anderson_rubin

STAGES = "stages"
WEAK = 10
_UNMEASURED = Note(
    "no first-stage F",
    "The stages rest on a single cluster, so the jackknife gives no first-stage F and no "
    "Anderson-Rubin set.",
)


def require_first_stage(panel: Panel, first_stage: float, scale: float) -> None:
    if not abs(first_stage) > 1e-10 * scale:
        raise panel.error(f"{panel.spec.option('instrument')} does not move the treatment at all.")


def stage_table(stages: Estimates) -> dict[str, Table]:
    """Table a reduced form followed by its first stage."""
    keys = pd.DataFrame({"stage": ["reduced form", "first stage"]})
    return {STAGES: Table(keys, stages, shown=True)}


def with_strength(fit: Fit, alpha: float) -> Fit:
    """Add the first stage's F and the Anderson-Rubin set, from the stages' final covariance."""
    stages = fit.extras[STAGES].estimates
    assert stages is not None
    if np.isnan(stages.covariance).any():
        return replace(fit, panel=fit.panel.noting(_UNMEASURED))
    # A first stage that fits exactly has no standard error.
    strength = np.nan_to_num((stages.values[1] / stages.std_errors[1]) ** 2, nan=np.inf)
    robust = anderson_rubin(stages, alpha)
    stretches = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in robust.to_numpy())
    facts = {"First-stage F": f"{strength:.4g}", "Anderson-Rubin set": stretches}
    message = (
        f"The instrument is weak (F = {strength:.3g}), so the usual interval can mislead. Report "
        "the Anderson-Rubin set, which stays valid."
    )
    notes = [Note("weak instrument", message)] if strength < WEAK else []
    return replace(
        fit,
        panel=fit.panel.noting(*notes),
        facts=fit.facts | facts,
        extras=fit.extras | {"anderson_rubin": Table(robust)},
    )
