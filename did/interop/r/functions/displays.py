"""fixest's etable and iplot, and did's ggdid, which give our own table and plots."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from did.errors import DidError
from did.interop.r.arguments import listed, refusing
from did.interop.shared.plots import as_event_study, rows_of
from did.results import Result
from did.results.regression import Regression
from did.workflows.plot import plot
from did.workflows.table import PublicationTable, table

_LOOKS = (
    "col",
    "pch",
    "lwd",
    "sep",
    "ref_line",
    "grid",
    "theming",
    "legend",
    "ncol",
    "xgap",
    "ylim",
    "xlim",
)


def _named(models: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for model in models:
        if isinstance(model, Mapping):
            found |= model
        else:
            for each in listed(model):
                found[f"({len(found) + 1})"] = each
    return found


def etable(
    *models: Any,
    headers: Any = None,
    keep: Any = None,
    drop: Any = None,
    dict: Any = None,
    digits: int = 4,
    title: str = "",
    tex: bool = False,
    **others: Any,
) -> PublicationTable | str:
    """fixest::etable, as a ``did.table``. ``keep`` and ``drop`` are regular expressions.

    >>> import did
    >>> fit = did.r.feols("l_homicide ~ post | sid + year", did.datasets.castle(), "~sid")
    >>> "0.0818" in str(etable(fit))
    True
    """
    if changed := others.keys() & {"vcov", "se", "cluster", "ssc", "agg"}:
        raise DidError(f"etable cannot change {changed.pop()}; give it to feols.")
    named = _named(models)
    if headers is not None:
        if len(set(listed(headers))) != len(named):
            raise DidError(f"headers needs a name of its own for each of the {len(named)} models.")
        named = {
            str(head): model for head, model in zip(listed(headers), named.values(), strict=True)
        }
    columns = list(named.values()) if all(re.fullmatch(r"\(\d+\)", k) for k in named) else named
    options: Any = {"digits": digits, "title": title, "stars": (0.05, 0.01, 0.001)}
    options |= {"events": any(isinstance(model, Result) for model in named.values())}
    terms = list(table(columns, **options).tidy()["term"].unique())
    if keep is not None or drop is not None:
        options["keep"] = tuple(t for t in terms if _found(keep or "", t) and not _found(drop, t))
    if others:
        options["notes"] = (
            f"These arguments were not applied, and no file was written: {', '.join(others)}."
        )
    made = table(columns, labels={k: v for k, v in (dict or {}).items() if k in terms}, **options)
    return made.to_latex() if tex else made


def _found(patterns: Any, term: Any) -> bool:
    return any(re.search(pattern.removeprefix("%"), str(term)) for pattern in listed(patterns))


@refusing(*_LOOKS)
def iplot(
    object: Any, main: str | None = None, xlab: str | None = None, ylab: str | None = None
) -> Any:
    """fixest::iplot: draw the first ``i()`` or ``sunab()`` of one fit or several; return the axes.

    >>> import did
    >>> fit = did.r.feols("l_homicide ~ i(year, post) | sid + year", did.datasets.castle())
    >>> iplot(fit, main="Castle laws").get_title()
    'Castle laws'
    """
    named = _named([object])
    studies = {name if len(named) > 1 else "": _first_factor(fit) for name, fit in named.items()}
    first = next(iter(named.values()))
    if xlab is None and isinstance(first, Regression):
        xlab = next(name for name in first.params.index if "::" in name).partition("::")[0]
    return plot(studies, title=main, xlabel=xlab, ylabel=ylab)


def _first_factor(fit: Any) -> Any:
    if not isinstance(fit, Regression):
        return fit
    matches = [re.fullmatch(r"(.*?)::(-?[\d.]+)(:.*)?", name) for name in fit.params.index]
    first = next(filter(None, matches), None)
    if first is None:
        raise DidError("iplot needs a term i(x) whose levels are numbers; see the fit's plot().")
    same = (match for match in matches if match and match.group(1, 3) == first.group(1, 3))
    return as_event_study(fit, {match[0]: float(match[2]) for match in same})


@refusing(*_LOOKS)
def ggdid(
    object: Any,
    title: str | None = None,
    xlab: str | None = None,
    ylab: str | None = None,
    group: Any = None,
) -> Any:
    """did::ggdid: draw att_gt's cells or one of aggte's aggregations, and return the axes.

    >>> import did
    >>> fit = did.r.att_gt("l_homicide", "year", "sid", "first_post", data=did.datasets.castle())
    >>> ggdid(did.r.aggte(fit, type="dynamic"), title="Castle laws").get_title()
    'Castle laws'
    """
    effects = object.aggregate("cell") if isinstance(object, Result) else object
    if group is not None:
        if effects.kind != "cell":
            raise DidError("group chooses among att_gt's cohorts; an aggregation has none.")
        effects = rows_of(effects, np.isin(effects._rows.keys["cohort"], listed(group)))
    return effects.plot(title=title, xlabel=xlab, ylabel=ylab)
