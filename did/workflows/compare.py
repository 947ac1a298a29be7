"""Several methods on one study, in one table and one plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from did.api import caller_scope, engine_named, prepare, refit, specify, warn_of_losses
from did.data.load import READ_BY_LOADER
from did.data.panel import Panel
from did.data.timeline import show
from did.engines import METHODS
from did.errors import DidError, Note, listing, suggestion
from did.formula import Spec
from did.inference.aggregation import Window, in_window
from did.report.numbers import estimates_section, number_format
from did.report.page import Displayed, Page, Section
from did.report.plots import Wording, plot_estimates, series_by
from did.results import Result
from did.results.checks import checked_window

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL = ("att_gt", "imputation", "two_stage", "sun_abraham", "stacked", "did_l", "twfe")
_BEYOND_STAGGERED = ("did_l", "did_m", "imputation", "two_stage", "twfe")
_OWN_LEADS = "leads are not measured against the period before treatment"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """What ``did.compare`` returns. ``results`` holds each method's own ``Result``."""

    results: dict[str, Result]
    notes: tuple[Note, ...]
    _facts: dict[str, str]

    @property
    def overall(self) -> pd.DataFrame:
        """Each method's overall effect, with what it measures and on how many rows."""
        return _by_method(
            {
                name: own.att.tidy().assign(estimand=_estimand(own), nobs=own.nobs)
                for name, own in self.results.items()
            }
        )

    def tidy(self) -> pd.DataFrame:
        """Return all event studies, in units of the time column.

        ``comparable`` is False for leads that do not share the others' base period.
        """
        frames = {}
        for name, result in self.results.items():
            if study := result._in_time_units():
                frame = study.tidy().assign(reference=study._rows.reference)
                has_base = frame["reference"].any()
                frames[name] = frame.assign(comparable=(frame["event"] >= 0) | has_base)
        if not frames:
            raise DidError("None of these fits has an event study; see .overall.")
        return _by_method(frames)

    def _keys(self, frame: pd.DataFrame) -> list[str]:
        return list(frame.columns[: frame.columns.get_loc("estimate")].drop("event", "ignore"))

    def summary(self) -> Page:
        overall, alpha = self.overall, self._first._context.alpha
        keys = [*self._keys(overall), "estimand"]
        sections = [estimates_section("Overall effect", overall, keys, alpha)]
        if any(result._in_time_units() for result in self.results.values()):
            sections.append(self._event_section(self.tidy()))
        return Page("Methods compared", self._facts, tuple(sections), self.notes)

    @property
    def _first(self) -> Result:
        return next(iter(self.results.values()))

    def _event_section(self, frame: pd.DataFrame) -> Section:
        number, keys = number_format(frame), [*self._keys(frame)[1:], "event"]
        methods, rows = list(dict.fromkeys(frame["method"])), []
        for labels, own in frame.groupby(keys, observed=True):
            found = {row.method: row for row in own.itertuples()}
            cells = [_cell(found.get(method), number) for method in methods]
            rows.append((*map(show, labels), *(top for top, _ in cells)))
            if any(bottom for _, bottom in cells):
                rows.append((*[""] * len(keys), *(bottom for _, bottom in cells)))
        remarks = ["Standard errors in parentheses."]
        if marked := list(dict.fromkeys(frame["method"][~frame["comparable"]])):
            remarks.append(f"† For {listing(marked)}, {_OWN_LEADS}; see each one's summary.")
        return Section("Event study", (*keys, *methods), tuple(rows), tuple(remarks), len(keys) - 1)

    def plot(self, ax: Axes | None = None, *, window: Window | None = None) -> Axes:
        """Draw the event studies with pointwise intervals, within ``window`` if given."""
        frame, context = self.tidy(), self._first._context
        frame = frame[in_window(frame["event"].to_numpy(), checked_window(window))]
        if frame.empty:
            raise DidError(f"No event time lies in the window {window}.")
        series = series_by(frame, self._keys(frame))
        series = {name.removeprefix("method "): own for name, own in series.items()}
        caption = "" if frame["comparable"].all() else f"Dotted: {_OWN_LEADS}"
        wording = Wording(
            "Time since treatment began", f"Effect on {context.outcome}", context.alpha, caption
        )
        return plot_estimates(series, "event", wording, ax, band=False)


def _estimand(result: Result) -> str:
    return "Coefficient" if result.method in ("twfe", "stacked", "iv") else result.att.name


def _by_method(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, names=["method"]).reset_index(0).reset_index(drop=True)


def _cell(row: Any, number: Any) -> tuple[str, str]:
    if row is None:
        return "", ""
    if row.reference:
        return "ref. ", ""
    error = number(row.std_error)
    return (number(row.estimate) or "NaN") + (
        " " if row.comparable else "†"
    ), error and f"({error})"


def compare(
    formula: str | Spec,
    data: Any,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    **options: Any,
) -> Comparison:
    """Fit several methods and show them side by side, on one axis and one base period.

    >>> import did
    >>> both = did.compare("y ~ treat | unit + time", did.simulate(), ["att_gt", "twfe"])
    >>> list(both.overall["method"])
    ['att_gt', 'twfe']

    methods : names, or a dict from each name to its own options (with ``method`` among them, the
        key is only a label). By default, those that suit the design.
    options : go to every method that has them; a note says where one does not apply.
    """
    spec = specify(formula, options)
    if spec.option("method") is not None:
        raise DidError("compare takes methods=[...], not method=.")
    panel, subgroups = prepare(spec, data, caller_scope())
    wanted, results, notes = _wanted(methods, panel), {}, []
    shared = dict(spec.options)
    known = {label: engine_named(own["method"]).option_names() for label, own in wanted.items()}
    for name in shared:
        lacking = [label for label in wanted if name not in known[label]]
        if len(lacking) == len(wanted):
            hint = suggestion(name, [option for own in known.values() for option in own])
            raise DidError(f"None of {', '.join(wanted)} has an option {name!r}.{hint}")
        if lacking:
            notes.append(Note("option", f"{name}= does not apply to {', '.join(lacking)}."))
    for label, own in wanted.items():
        applying = {name: value for name, value in shared.items() if name in known[label]}
        base = {"base": "universal"} if own["method"] == "att_gt" else {}
        try:
            results[label] = refit(panel, subgroups, base | applying | own)
        except DidError as error:
            if methods is not None or (label == list(wanted)[-1] and not results):
                raise DidError(f"{label}: {error}") from None
            notes.append(Note("method left out", f"{label} is left out: {error}"))
    notes += _merged_notes(results)
    warn_of_losses(tuple(notes))
    first = next(iter(results.values()))._context.facts
    event_time = f"{panel.index.timeline.unit} since treatment began, for every method"
    facts = {"Formula": str(spec), "Design": first["Design"], "Event time": event_time}
    return Comparison(results, tuple(notes), facts)


def _wanted(methods: Any, panel: Panel) -> dict[str, dict[str, Any]]:
    if methods is None:
        usual = _USUAL if panel.design.is_absorbing else _BEYOND_STAGGERED
        methods = [name for name in usual if panel.design.kind in METHODS[name].designs]
        methods = ["had", *methods] if panel.design.kind == "dose" else methods
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        methods = {name: {} for name in methods}
    if not (
        isinstance(methods, Mapping)
        and methods
        and all(isinstance(own, Mapping) for own in methods.values())
    ):
        raise DidError("methods is a list of names, or a dict from names to their options.")
    for own in methods.values():
        if misplaced := [name for name in own if name in READ_BY_LOADER]:
            raise DidError(f"{misplaced[0]}= must be the same for all methods: give it to compare.")
    return {str(label): {"method": label, **own} for label, own in methods.items()}


def _merged_notes(results: dict[str, Result]) -> list[Note]:
    """Give each note once, after the methods that have it."""
    owners: dict[Note, list[str]] = {}
    for label, result in results.items():
        for note in result.notes:
            owners.setdefault(note, []).append(label)
    return [
        note if len(own) == len(results) else replace(note, message=f"{', '.join(own)}: {note}")
        for note, own in owners.items()
        if note.kind != "heterogeneous effects"
    ]
