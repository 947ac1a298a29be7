"""Choose the leads that a pre-test may use, and test them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from did.errors import DidError
from did.inference.cells import CellModel
from did.inference.estimates import Sampling
from did.inference.sign_flips import sign_flip_test
from did.inference.wald import JointTest, f_test, largest_t_test, no_test
from did.results.context import working
from did.results.effects import Effects


def leads_test(
    effects: Effects, model: CellModel, test: str, samplings: Sequence[Sampling]
) -> JointTest:
    """``effects`` are an event study or its cells. As in R, cells include anticipation periods."""
    keys, by_cell = pd.DataFrame(effects._rows.keys), effects.kind == "cell"
    before = 0 if by_cell and not model.tied_leads else -model.anticipation
    tested = ((keys["event"] < before) & effects._estimated).to_numpy(copy=True)
    if model.tied_leads and test in ("wald", "f"):
        groups = [keys[name][tested] for name in keys if name not in ("event", "time")]
        from_end = keys[tested].groupby(groups or np.zeros(tested.sum())).cumcount(False)
        tested[tested] = from_end >= model.tied_leads
    if not tested.any():
        return no_test("the leads are zero", "this fit has no free leads")
    measured = tested & np.isfinite(effects._columns["std_error"])
    low, high = keys["event"][measured if measured.any() else tested].agg(["min", "max"])
    span = f"event {low:g}" if low == high else f"events {low:g} to {high:g}"
    hypothesis = f"the {'cells' if by_cell else 'leads'} at {span} are zero"
    context, rows, estimates = effects._context, effects._rows.at[tested], effects._estimates
    if test in ("wald", "f") and not estimates.sampling.is_moderated:
        joint = effects._test(tested, hypothesis)
        return f_test(joint, samplings) if test == "f" else joint
    if test == "f":
        raise DidError("A moderated fit tests its leads by sign flips, not by F; drop test='f'.")
    with working(context.progress):
        if test == "wald":
            return sign_flip_test(estimates, rows, hypothesis, context.seed)
        return largest_t_test(estimates, rows, hypothesis, test, context.seed)
