"""did::aggte."""

from __future__ import annotations

from typing import Any

import numpy as np

from did.data.timeline import show
from did.errors import DidError, Note
from did.interop.fitting import with_notes
from did.interop.layout import formatted, table
from did.interop.program import Counterpart
from did.interop.r.arguments import chosen, listed, refusing
from did.interop.r.functions.att_gt import (
    BAND_CODES,
    METHOD,
    band_columns,
    cells_page,
    interval_columns,
    page,
)
from did.report.numbers import level
from did.report.page import Page
from did.results import Effects, Result
from did.results.call import Call, Request
from did.results.requested import requested

_KINDS = {"simple": "simple", "dynamic": "event", "group": "cohort", "calendar": "calendar"}
# By kind: the rows' key, R's word for the aggregation, the table's heading and the key's title.
_WORDS = {
    "event": ("event", "event-study/dynamic", "Dynamic Effects:", "Event time"),
    "cohort": ("cohort", "group/cohort", "Group Effects:", "Group"),
    "calendar": ("time", "calendar time", "Time Effects:", "Time"),
}


@refusing()
def aggte(
    MP: Result,
    type: str = "group",
    balance_e: float | None = None,
    min_e: float = -np.inf,
    max_e: float = np.inf,
    na_rm: bool = False,
    bstrap: bool | None = None,
    biters: int | None = None,
    cband: bool | None = None,
    alp: float | None = None,
    clustervars: str | None = None,
) -> Effects:
    """did::aggte. It keeps the fit's errors, so ``alp`` and ``clustervars`` must be the fit's.

    >>> import did
    >>> fit = did.r.att_gt("l_homicide", "year", "sid", "first_post", data=did.datasets.castle())
    >>> list(aggte(fit, type="dynamic", min_e=-1, max_e=1).params.index)
    [-1, 0, 1]
    """
    if not isinstance(MP, Result) or MP.method != METHOD:
        raise DidError("aggte takes the result of att_gt.")
    kind = chosen("type", type, _KINDS)
    clusters = clustervars and listed(clustervars)
    draws = MP._call["bootstrap"]
    if bstrap not in (None, bool(draws)) or (draws and biters not in (None, draws)):
        how = f"{draws:,} draws" if draws else "analytic errors"
        MP = with_notes(
            MP, Note("other errors", f"aggte keeps att_gt's {how}; give bstrap and biters to that.")
        )
    _refuse_changes(MP._call, alp=alp, clustervars=clusters)
    first, last = (None if end in (-np.inf, np.inf) else end for end in (min_e, max_e))
    is_ignored = {
        "balance_e": kind != "event" and balance_e is not None,
        "min_e": kind != "event" and first is not None and first > 0,
        "max_e": kind == "calendar" and last is not None,
    }
    for name in is_ignored:
        if is_ignored[name]:
            raise DidError(f"R ignores {name} for type={type!r}; the fit's aggregate() applies it.")
    if not na_rm and any(note.kind == "failed cells" for note in MP.notes):
        raise DidError("Some ATT(g,t) are missing; na_rm=True averages the others.")
    result = MP if cband is None else requested(MP, Request(pointwise=not cband))
    return result.aggregate(kind, (first, last), balance_e)


def _refuse_changes(call: Call, **given: Any) -> None:
    of_the_fit = {
        "alp": call["alpha"],
        "clustervars": list(call.clusters),
    }
    for name, value in given.items():
        if value is not None and value != of_the_fit[name]:
            raise DidError(f"aggte cannot change {name}; give it to att_gt.")


def lay_out(call: Call, effects: Effects) -> Page:
    if effects.kind == "cell":
        return cells_page(call, effects.tidy())
    low = f"[ {level(call['alpha'])}"
    overall = interval_columns(effects.overall.tidy(), "ATT", low, "Conf. Int.]")
    if effects.kind == "simple":
        return page(call, "aggte", table("Overall ATT:", overall, BAND_CODES, n_labels=0))
    key, basis, heading, title = _WORDS[effects.kind]
    rows = effects.tidy()
    printed = formatted(rows, show, **{key: title}) | band_columns(call, rows, "Estimate")
    return page(
        call,
        "aggte",
        table(f"Overall summary of ATT's based on {basis} aggregation:", overall, n_labels=0),
        table(heading, printed, BAND_CODES, n_labels=0),
    )


FUNCTION = Counterpart(name="aggte", method=METHOD, lay_out_effects=lay_out)
