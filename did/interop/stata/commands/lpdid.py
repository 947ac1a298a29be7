"""lpdid: local projections with clean controls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from did.data.panel import Panel
from did.engines.base import Fit
from did.engines.regressions.lp_did import LpDid
from did.engines.regressions.projections import Projection, Projections
from did.errors import DidError, Note
from did.formula.tokens import quote
from did.interop.fitting import alpha_of, spec_of
from did.interop.stata import syntax
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, FLAG, Table, number, positional, read, variable
from did.interop.stata.syntax import Line
from did.numerics import Array
from did.numerics.matrices import shifted
from did.results import Result

METHOD = "lp_did"

_UNSEEN = Note(
    "quirk",
    "As in lpdid, the treatment is taken to have stood still before the sample and in its gaps. "
    "did.lp_did(lags=...) leaves out the periods for which that is unknown.",
)


class _AsInLpdid(Projections):
    """lpdid's clean controls under nonabsorbing(). A change that is not seen counts as none."""

    def _marks(self, events: Sequence[int]) -> tuple[Array, Array]:
        used, enters = super()._marks(events)
        # lpdid has no weight for a period that nobody enters in, so its rows do not count.
        return used & (used & enters).any(axis=0) if self.method.reweight else used, enters

    def _roles(self, events: Sequence[int]) -> tuple[Array, Array]:
        method = self.method
        assert isinstance(method, _Lpdid)
        if method.lags is None:
            return super()._roles(events)
        d, horizon = self.d, max(*events, 0)
        changes = np.abs(d - shifted(d, 1)) == 1
        n_changes = np.cumsum(changes, axis=1)
        enters, stays = self._enters, self._stays
        if not method.has_only_first_entries:
            is_clean = (enters | stays) & (
                shifted(n_changes, 1, 0) == shifted(n_changes, method.lags + 1, 0)
            )
            is_clean = np.all(
                [shifted(is_clean, k, False) for k in range(-min(*events, -1))], axis=0
            )
            enters, stays = enters & is_clean, stays & is_clean
        later = shifted(n_changes * 1.0, -horizon)
        enters, stays = enters & (later == n_changes), stays & (later == n_changes)
        if method.takes_first_entries:
            enters, stays = enters & (later == 1), stays & (later <= 1)
        if method.compares_with_not_yet:
            stays = stays & (later == 0) & (d == 0)
        if method.control == "never":
            stays = stays & ~np.any(d == 1, axis=1, keepdims=True)
        return enters, stays


@dataclass(frozen=True, kw_only=True)
class _Lpdid(LpDid):
    """Also pools the leads."""

    takes_first_entries: ClassVar[bool] = False
    compares_with_not_yet: ClassVar[bool] = False

    @property
    def has_only_first_entries(self) -> bool:
        return self.takes_first_entries and (self.compares_with_not_yet or self.control == "never")

    def projections(self, panel: Panel) -> Projections:
        return _AsInLpdid(self, panel)

    def pooled(self, projections: Projections, events: list[int]) -> list[Projection]:
        leads = [event for event in events if event < -1]
        before = projections.fit(leads) if leads else None
        return [*super().pooled(projections, events), *([before] if before else [])]

    def estimate(self, panel: Panel) -> Fit:
        return replace(super().estimate(panel), summing=None)  # the sums hold one pooled row


def _nonabsorbing(data: Dataset, text: str) -> dict[str, Any]:
    lags, _, rest = text.partition(",")
    found = read(
        "nonabsorbing", syntax.options_of(rest), data, dict.fromkeys(("notyet", "firsttreat"), FLAG)
    )
    return found | {"lags": syntax.number(lags)} if lags.strip() else found


_OPTIONS: Table = {
    **dict.fromkeys(("Unit", "Time", "treat", "cluster"), variable),
    **dict.fromkeys(("PRE_window", "POST_window", "YLags", "DYLags", "Level"), number),
    **dict.fromkeys(("rw", "NEVERtreated"), FLAG),
    "NONABSorbing": _nonabsorbing,
    "controls": Dataset.varlist,
    "pmd": lambda data, text: "all" if text == "max" else syntax.number(text),
    **dict.fromkeys(("nograph", "only_event", "only_pooled"), COSMETIC),
}
_REQUIRED = ("unit", "time", "treat", "post_window")


def run(line: Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _OPTIONS, _REQUIRED)
    (outcome,) = positional(line.command, data, line.main, "Y")
    weights, _ = data.weight(line, "pweight", "aweight")
    unit, time, controls = options["unit"], options["time"], options.get("controls", [])
    data.make_numeric(*controls)
    base_periods, n_leads = options.get("pmd", 1), options.get("pre_window", 0)
    if base_periods == 1:  # the window counts the base period, which has no estimate
        n_leads -= 1
    variant, lags = _variant(options, data)
    return fit(
        data,
        spec_of(outcome, options["treat"], unit=unit, time=time, covariates=map(quote, controls)),
        method=METHOD,
        variant=variant,
        effects=options["post_window"] + 1,
        placebos=max(n_leads, 0),
        control="never" if "nevertreated" in options else None,
        reweight=options.get("rw"),
        base_periods=base_periods,
        baseline_outcome=options.get("ylags"),
        lagged_changes=options.get("dylags"),
        lags=lags,
        weights=weights,
        cluster=options.get("cluster"),
        alpha=alpha_of(options.get("level")),
    )


def _variant(options: dict[str, Any], data: Dataset) -> tuple[type[_Lpdid], int | None]:
    if "nonabsorbing" not in options:
        return _Lpdid, None
    rules = options["nonabsorbing"]

    @dataclass(frozen=True, kw_only=True)
    class Nonabsorbing(_Lpdid):
        takes_first_entries = "firsttreat" in rules
        compares_with_not_yet = "notyet" in rules

    if not ("firsttreat" in rules and ("notyet" in rules or "nevertreated" in options)):
        if "lags" not in rules:
            raise DidError("nonabsorbing() needs the number of periods after which effects settle.")
        data.notes += (_UNSEEN,)
        if "rw" in options:
            data.notes += (
                Note("quirk", "With rw, lpdid's errors come from teffects, and differ."),
            )
    return Nonabsorbing, rules.get("lags", 0)


COMMAND = Command(name="lpdid", method=METHOD, run=run)
