"""Keep a second treatment's effect out of DID_ℓ (textbook, section 8.3.4.6).

The sample is cut to one spell in which the other treatments stand still, and comparisons are made
between units that have had the same other treatments, since the same date.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from did.data.panel import Effect, Panel
from did.errors import DidError
from did.formula import FixedEffect
from did.numerics import Array
from did.numerics.codes import distinct_rows

_KIND = "other treatments"


def within_one_spell(panel: Panel, spell: str) -> Panel:
    """Keep the rows "before" the other treatments first change, or from then until the next."""
    others = list(panel.other_treatments.values())
    index, names = panel.index, panel.spec.option("other_treatments")
    if not index.is_grid:
        raise DidError("did_l's other_treatments= needs one row per unit and period.")
    # Rows that are dropped for another reason still date these changes.
    known = np.isfinite(others).all(axis=0) & index.full(np.asarray(panel.present))
    changes = np.any([_changes(values, known) for values in others], axis=0).cumsum(axis=1)
    if spell == "before":
        panel = panel.drop(changes > 0, _KIND, f"from the first change in {names} on")
        past = []
    else:
        panel, start = _second_spell(panel, changes, known)
        first = index.first_period(known).clip(max=index.shape[1] - 1)
        past = [start * 1.0, *(values[np.arange(len(first)), first] for values in others)]
    keys = [*(index.per_unit(values, panel.used)[0] for values in others), *past]
    history = index.of_units(distinct_rows(np.column_stack(keys))[0])
    effect = Effect(FixedEffect((names, panel.spec.time)), (history, index.period))
    return replace(panel, effects=(*panel.effects, effect))


def _second_spell(panel: Panel, changes: Array, known: Array) -> tuple[Panel, Array]:
    """Keep the rows after exactly one change, and return each unit's period of that change."""
    index, names = panel.index, panel.spec.option("other_treatments")
    start = index.first_period(changes > 0).clip(max=index.shape[1] - 1)
    units = np.arange(len(start))
    has_switched = _changes(panel.treatment, panel.used).cumsum(axis=1) > 0
    is_early = has_switched[units, start] & (changes[:, -1] > 0)
    is_undated = ~known[units, start - 1]
    why = f"before the first change in {names}, or from its second on"
    panel = panel.drop(changes != 1, _KIND, why)
    panel = panel.drop_units(is_early, _KIND, f"that had switched when {names} changed")
    panel = panel.drop_units(is_undated, _KIND, f"whose change in {names} a gap leaves undated")
    return panel, start


def _changes(values: Array, used: Array) -> Array:
    """Mark the rows whose value differs from the unit's last known one."""
    known = used & np.isfinite(values)
    last = np.maximum.accumulate(np.where(known, np.arange(values.shape[1]), -1), axis=1)
    last = np.pad(last[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    return np.asarray(known & (last >= 0) & (values != np.take_along_axis(values, last, axis=1)))
