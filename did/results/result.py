"""What every method returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.data.timeline import show
from did.engines.base import Fit, Method
from did.engines.fitting import LEAVE_ONE_OUT
from did.errors import DidError, Note, counted, listing, unknown
from did.formula import Spec
from did.inference.aggregation import KEYS, Aggregate, Window, aggregate
from did.inference.estimates import stack
from did.inference.estimation import Estimation, Table
from did.inference.intervals import band_critical_values, inference_columns
from did.inference.wald import TESTS, JointTest, no_test
from did.numerics import Array
from did.report.deletion_plot import plot_deletions
from did.report.page import Displayed, Page
from did.report.plots import Wording, plot_estimates, series_by
from did.results import extensions
from did.results.call import Call
from did.results.checks import checked_balance, checked_window
from did.results.columns import Tabled
from did.results.context import Context, describe_fits, working
from did.results.effects import Effects
from did.results.estimate import Estimate
from did.results.few_clusters import REMOVED, OpinionsOnRows, removed_rows, revised
from did.results.fitted_study import FittedStudy
from did.results.pretrends import leads_test
from did.results.rows import Rows
from did.results.statsmodels_names import StatsmodelsNames
from did.results.summaries import summary_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVERALL = {
    "simple": "mean over treated units and periods",
    "cell": "mean over treated units and periods",
    "event": "mean of the rows from event 0 on",
    "cohort": "mean of the rows, weighted by cohort size",
    "calendar": "mean of the rows",
    "cumulative": "sum of all periods' effects",
}


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayed, Tabled, StatsmodelsNames):
    """A fitted study. It is immutable and picklable, and holds none of your frame.

    >>> import did
    >>> res = did.fit("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> round(res.att.estimate, 4), round(res.att.std_error, 4)
    (0.1104, 0.0387)
    >>> list(res.aggregate("cohort").params.index)
    [2005, 2006, 2007, 2008, 2009]

    ``spec`` and ``method`` say what was run, ``nobs`` on how many rows, and ``notes`` lists every
    loss and caveat. ``tidy()``, ``plot()`` and the statsmodels names give the event study, or the
    overall effect where there is none.
    """

    spec: Spec
    method: str
    nobs: int
    notes: tuple[Note, ...]
    _members: tuple[Estimation, ...]
    _shares_clusters: bool
    _context: Context
    _overall: tuple[str, str]
    _call: Call
    _aggregations: dict[Any, Effects] = field(default_factory=dict)

    @classmethod
    def _of(
        cls,
        panel: Panel,
        fits: Sequence[Fit],
        method: Method,
        why: str,
        subgroups: pd.Index | None,
        shares_clusters: bool,
    ) -> Result:
        context = describe_fits(panel, fits, method, why, subgroups)
        result = cls(
            panel.spec,
            method.name,
            sum(fit.panel.n_rows for fit in fits),
            context.notes,
            tuple(fit.estimation for fit in fits),
            shares_clusters,
            context,
            (fits[0].overall_name, fits[0].overall_meaning or _OVERALL["simple"]),
            Call.of(fits[0].panel, method.name, vars(method), fits[0].model),
        )
        return result._noting_removed_rows()

    def _noting_removed_rows(self) -> Result:
        """Take on the summary's note about rows that have no jackknife error."""
        if not any(member.sampling.can_lose_rows for member in self._members):
            return self
        notes = (*self._main.notes, *self.aggregate("simple").notes)
        removed = [note for note in notes if note.kind == REMOVED]
        return replace(self, notes=(*self.notes, *removed[:1]))

    @property
    def att(self) -> Estimate:
        """The overall effect, with ``.estimate`` and ``.std_error``."""
        return self.aggregate("simple").overall

    def aggregate(
        self, kind: str = "event", window: Window | None = None, balance: float | None = None
    ) -> Effects:
        """Average the effects by "event", "cohort", "calendar" or "cumulative" period, into one
        "simple" mean, or not at all ("cell").

        window : (lo, hi) keeps event times in that range; either end may be None.
        balance : keeps the cohorts seen until this event time, and their effects up to it.
        """
        if not isinstance(kind, str) or kind not in KEYS:
            aliases = {"dynamic": "event", "group": "cohort"}
            if isinstance(kind, str) and kind in aliases:
                raise DidError(f"R's {kind!r} aggregation is called {aliases[kind]!r} here.")
            raise unknown("aggregation", kind, KEYS)
        request = kind, checked_window(window), checked_balance(balance)
        if request not in self._aggregations:
            self._aggregations[request] = self._aggregate(*request)
        return self._aggregations[request]

    def _aggregate(self, kind: str, window: Window, balance: float | None) -> Effects:
        pieces = [self._aggregate_member(member, kind, window, balance) for member in self._members]
        rows = Rows.of(pieces, KEYS[kind], self._context)
        name, meaning = self._overall if kind == "simple" else ("Overall", _OVERALL[kind])
        notes = (
            *(note for note in self.notes if note.kind != REMOVED),
            *self._omissions(pieces),
            *_selection(window, balance),
            *removed_rows(pieces, rows, self._context),
        )
        models = tuple((member.model, member.sampling) for member in self._members if member.model)
        has_opinions = all(member.second_opinions for member in self._members)
        return Effects(
            kind,
            self.nobs,
            notes,
            stack([piece.estimates for piece in pieces], self._shares_clusters),
            rows,
            self._context,
            name,
            meaning,
            FittedStudy(models, self._call, window, balance) if kind == "event" else None,
            self._call,
            OpinionsOnRows(self, kind, window, balance) if has_opinions else None,
        )

    def _aggregate_member(
        self, member: Estimation, kind: str, window: Window, balance: float | None
    ) -> Aggregate:
        if kind == "simple" and member.overall is not None:
            if window == (None, None) and balance is None:
                return Aggregate.of_one(member.overall, member.treated_clusters)
            if self._overall[1] != _OVERALL["simple"]:
                raise DidError(
                    f"{self.method}'s overall effect is no average of cells, so it takes no window "
                    "or balance. Use aggregate('event', window=...).overall."
                )
        if member.model is None:
            raise DidError(f"This {self.method} fit has only an overall effect: see .att.")
        return aggregate(member.model, member.sampling, kind, window, balance, member.support)

    def _omissions(self, pieces: Sequence[Aggregate]) -> list[Note]:
        labels, names = self._context.labels, []
        for member, piece in zip(self._members, pieces, strict=True):
            if member.model is not None:
                cells = member.model.cells
                names += [
                    f"({show(labels[cells.cohort[k]])}, {show(labels[cells.time[k]])})"
                    for k in piece.omitted[~np.isnan(cells.cohort[piece.omitted])]
                ]
        message = f"This aggregation omits {counted(len(names), 'cell')}: {listing(names)}."
        return [Note("omitted cells", message)] if names else []

    @property
    def _has_event_study(self) -> bool:
        return all(member.model is not None for member in self._members)

    @property
    def _main(self) -> Effects:
        return self.aggregate("event" if self._has_event_study else "simple")

    def pretrend_test(self, *, cells: bool = False, test: str = "wald") -> JointTest:
        """Test that the event study's leads are zero, leaving out any anticipation periods.

        With ``cells=True``, test all cells before adoption instead, as R's did does.

        test : "wald" is the method's own joint test, and "f" refers it to F(·, clusters − 1).
            "bonferroni" and "sup_t" judge the largest |t|, the latter by the leads' correlation.
        """
        if not isinstance(test, str) or test not in TESTS:
            raise unknown("test", test, TESTS)
        model = self._members[0].model
        if model is None or not self._has_event_study:
            return no_test("the leads are zero", "this fit has no event study")
        if cells and not np.any((model.cells.event < 0) & ~np.isnan(model.cells.cohort)):
            if np.any(model.cells.event < 0):
                raise DidError(f"{self.method}'s leads pool the cohorts; use pretrend_test().")
            return no_test("the leads are zero", "this fit has no leads")
        effects = self.aggregate("cell", (None, -1e-9)) if cells else self.aggregate("event")
        return leads_test(effects, model, test, [member.sampling for member in self._members])

    def sensitivity(self, kind: str = "relative", m: Any = None, target: Any = 0) -> Any:
        """Give intervals that let trends differ. See ``Effects.sensitivity``."""
        return self.aggregate("event").sensitivity(kind, m, target)

    def pretrend_power(
        self, power: float | None = None, *, slope: float | None = None, target: Any = "mean"
    ) -> Any:
        """Find the trend that the leads could miss. See ``Effects.pretrend_power``."""
        return self.aggregate("event").pretrend_power(power, slope=slope, target=target)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The covariates' coefficients, one row per ``term``, where the method has them."""
        if "coefficients" not in self._members[0].extras:
            raise DidError(f"This {self.method} fit has no coefficients on covariates.")
        return self.details("coefficients")

    def details(self, name: str) -> pd.DataFrame:
        """Return one of the method's own tables; its help lists them."""
        names = [name for name in self._members[0].extras if self._has_table(name)]
        if not names:
            raise DidError(f"This {self.method} fit has no tables of its own.")
        if name not in names:
            raise unknown("table of this fit,", name, names)
        return self._context.joined([self._frame(member.extras[name]) for member in self._members])

    def _has_table(self, name: str) -> bool:
        return all(name in member.extras for member in self._members)

    def _frame(self, table: Table) -> pd.DataFrame:
        frame, context = table.keys.copy(), self._context
        for key in {"cohort", "time", "event"} & set(frame.columns):
            frame[key] = context.relabel(key, frame[key].to_numpy(dtype=float))
        if table.estimates is None:
            return frame
        with working(context.progress):
            rows = np.arange(len(frame))
            columns = inference_columns(table.estimates, rows, context.alpha)
            if table.band:
                critical = band_critical_values(table.estimates, rows, context.alpha, context.seed)
                for end, sign in (("band_low", -1), ("band_high", 1)):
                    columns[end] = columns["estimate"] + sign * critical * columns["std_error"]
        return frame.assign(**columns)

    def summary(self, style: str | None = None) -> Page:
        """Return the table, as text and HTML. ``style`` "r" or "stata" gives the original's."""
        if style is not None:
            return extensions.styled_summary(style, self)
        return summary_of(self)

    @cached_property
    def _second_opinions(self) -> dict[str, Result]:
        return revised(self)

    def _second_opinion(self, vcov: str) -> Result | None:
        """Return this fit under another variance, if its summary shows that beside its own."""
        return self._second_opinions.get(vcov)

    @property
    def _overall_rests_on_few(self) -> Array:
        """Mark the subgroups whose overall effect rests on very few treated clusters."""
        return self.aggregate("simple")._overall_rests_on_few

    def _terms(self, events: Window | None) -> list[pd.DataFrame]:
        terms = [self.att.tidy().assign(term=self.spec.treatment or "treated")]
        terms[0]["very_few"] = self._overall_rests_on_few
        if events is not None and self._has_event_study:
            terms += self.aggregate("event", events)._terms(None)[1:]
        if self._has_table("coefficients"):
            terms.append(self.coefficients)
        return terms

    def _at_level(self, alpha: float) -> Result:
        return replace(self, _context=replace(self._context, alpha=alpha), _aggregations={})

    def _base_of_leads(self) -> str:
        return self._main._base_of_leads()

    def _in_time_units(self) -> Effects | None:
        """Return the event study with event time on the time scale, if there can be one."""
        models = [member.model and member.model.in_time_units() for member in self._members]
        if not all(models):
            return None
        if all(model is member.model for model, member in zip(models, self._members, strict=True)):
            return self._main
        if "in time units" not in self._aggregations:
            pairs = zip(self._members, models, strict=True)
            members = [replace(member, model=model) for member, model in pairs]
            twin = replace(self, _members=tuple(members), _aggregations={})
            self._aggregations["in time units"] = twin._main
        return self._aggregations["in time units"]

    def tidy(self) -> pd.DataFrame:
        """Return the event study as a frame. ``att.tidy()`` gives the overall effect likewise."""
        return self._main.tidy()

    def plot(
        self,
        ax: Axes | None = None,
        *,
        window: Window | None = None,
        band: bool = True,
        counts: bool = False,
        details: str | None = None,
    ) -> Any:
        """Draw the event study within ``window``, or the table that ``details`` names.

        After a jackknife or moderated fit, "leave_one_out" shows which cluster drives the overall
        effect. See ``Effects.plot`` for the rest.
        """
        if details is None:
            effects = self._main if window is None else self.aggregate("event", window)
            return effects.plot(ax, band=band, counts=counts)
        if window is not None:
            raise DidError("window= applies to the event study, not to details=.")
        frame, context = self.details(details).assign(reference=False), self._context
        if details == LEAVE_ONE_OUT and not counts:
            return self._plot_deletions(frame, ax)
        if "std_error" not in frame or (counts and "n_treated" not in frame):
            raise DidError(f"{details!r} has no {'counts' if counts else 'estimates'} to draw.")
        *by, key = frame.columns[: frame.columns.get_loc("estimate")]
        words = Wording(
            key.capitalize(), f"Effect on {context.outcome}", context.alpha, context.title
        )
        band = band and "band_low" in frame
        return plot_estimates(series_by(frame, by), key, words, ax, band, counts)

    def _plot_deletions(self, frame: pd.DataFrame, ax: Axes | None) -> Axes:
        context, names = self._context, [show(label) for label in frame["cluster"]]
        if context.subgroups is None:
            whole = pd.Series(self.att.estimate, frame.index)
        else:
            subgroup = frame[context.subgroups.name]
            whole = pd.Series(self.att.estimate.loc[subgroup].to_numpy())
            names = [
                f"{name} ({subgroup.name} = {show(label)})"
                for name, label in zip(names, subgroup, strict=True)
            ]
        return plot_deletions(names, frame["estimate"], whole, context.outcome, ax)

    def to_r(self) -> str:
        """Return the R code for the same fit on a frame ``df``, or raise why there is none."""
        return extensions.written_code("r", self._call)

    def to_stata(self) -> str:
        """Return the Stata code for the same fit, or raise why there is none."""
        return extensions.written_code("stata", self._call)


def _selection(window: Window, balance: float | None) -> list[Note]:
    notes = []
    ends = zip(("from", "up to"), window, strict=True)
    if limits := " ".join(f"{word} {end:g}" for word, end in ends if end is not None):
        notes.append(Note("window", f"Rows, band and overall effect cover only events {limits}."))
    if balance is not None:
        message = f"Only the estimates of cohorts seen until event {balance:g} count, up to then."
        notes.append(Note("balance", message))
    return notes
