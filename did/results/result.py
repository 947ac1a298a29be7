"""What every method returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.data.timeline import show
from did.engines.base import Fit, Method
from did.errors import DidError, Note, counted, listing, unknown
from did.formula import Spec
from did.inference.aggregation import KEYS, Aggregate, Window, aggregate
from did.inference.estimates import stack
from did.inference.estimation import Estimation, Table
from did.inference.intervals import band_critical_values, inference_columns
from did.inference.wald import TESTS, JointTest, equality_test, no_test
from did.report.commands import Call, r_command, stata_command
from did.report.numbers import estimates_section
from did.report.page import Displayed, Page
from did.report.plots import Wording, plot_estimates, series_by
from did.report.styles import styled_fit
from did.results.checks import checked_balance, checked_window
from did.results.columns import Tabled
from did.results.context import Context, describe_fits, working
from did.results.effects import Effects, Rows
from did.results.estimate import Estimate
from did.results.fixed_base import FittedStudy
from did.results.pretrends import leads_test
from did.results.statsmodels_names import StatsmodelsNames
from did.results.trends import PretrendPower, Sensitivity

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
        return cls(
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
        pieces = [self._aggregate_member(own, kind, window, balance) for own in self._members]
        sizes = np.array([len(piece.reference) for piece in pieces])
        overall_at = np.cumsum(sizes + 1) - 1

        def joined(name: str) -> Any:
            return np.concatenate([getattr(piece, name) for piece in pieces])

        keys = {
            key: self._context.relabel(key, np.concatenate([piece.keys[key] for piece in pieces]))
            for key in KEYS[kind]
        }
        if (subgroups := self._context.subgroups) is not None:
            keys = {str(subgroups.name): subgroups.repeat(sizes)} | keys
        at = np.delete(np.arange(overall_at[-1] + 1), overall_at)
        rows = Rows(keys, at, overall_at, *map(joined, ("reference", "n_treated", "n_control")))
        name, meaning = self._overall if kind == "simple" else ("Overall", _OVERALL[kind])
        estimates = stack([piece.estimates for piece in pieces], self._shares_clusters)
        notes = (*self.notes, *self._omissions(pieces), *_selection(window, balance))
        models = tuple((own.model, own.sampling) for own in self._members if own.model)
        fitted = FittedStudy(models, self._call, window, balance) if kind == "event" else None
        return Effects(
            kind,
            self.nobs,
            notes,
            estimates,
            rows,
            self._context,
            name,
            meaning,
            fitted,
            self._call,
        )

    def _aggregate_member(
        self, member: Estimation, kind: str, window: Window, balance: float | None
    ) -> Aggregate:
        if kind == "simple" and member.overall is not None:
            if window == (None, None) and balance is None:
                return Aggregate.of_one(member.overall)
            if self._overall[1] != _OVERALL["simple"]:
                raise DidError(
                    f"{self.method}'s overall effect is no average of cells, so it takes no window "
                    "or balance. Use aggregate('event', window=...).overall."
                )
        if member.model is None:
            raise DidError(f"This {self.method} fit has only an overall effect: see .att.")
        return aggregate(member.model, member.sampling, kind, window, balance)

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
        return leads_test(effects, model, test, [own.sampling for own in self._members])

    def sensitivity(self, kind: str = "relative", m: Any = None, target: Any = 0) -> Sensitivity:
        """Give intervals that let trends differ. See ``Effects.sensitivity``."""
        return self.aggregate("event").sensitivity(kind, m, target)

    def pretrend_power(
        self, power: float | None = None, *, slope: float | None = None, target: Any = "mean"
    ) -> PretrendPower:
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
        names = [
            own for own in self._members[0].extras if all(own in m.extras for m in self._members)
        ]
        if not names:
            raise DidError(f"This {self.method} fit has no tables of its own.")
        if name not in names:
            raise unknown("table of this fit,", name, names)
        return self._context.joined([self._frame(member.extras[name]) for member in self._members])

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
            return styled_fit(style, self._call, self, self._context.labels)
        overall = self.aggregate("simple")
        sections = [overall._overall_section()]
        if len(self._members) > 1:
            same = overall._test(
                overall._estimated, "the subgroups' effects are equal", equality_test
            )
            sections[0] = replace(sections[0], remarks=(*sections[0].remarks, repr(same)))
        if self._has_event_study:
            sections.append(self._main._section(*self._tests()))
        for name, table in self._members[0].extras.items():
            if table.shown and all(name in member.extras for member in self._members):
                frame = self.details(name)
                keys = list(
                    frame.columns[: frame.columns.get_loc("estimate")].drop("n_treated", "ignore")
                )
                heading = name.replace("_", "-").capitalize()
                sections.append(estimates_section(heading, frame, keys, self._context.alpha))
        return Page(self._context.title, self._context.facts, tuple(sections), self.notes)

    def _tests(self) -> list[str]:
        tests = [self.pretrend_test()]
        if self._members[0].tests_effects:
            if not np.any(self._main._rows.keys["event"] < 0):
                tests = []
            is_effect = np.asarray(self._main._rows.keys["event"] >= 0)
            tests.append(self._main._test(is_effect, "all effects are zero"))
            if is_effect.sum() > 1:
                tests.append(self._main._test(is_effect, "all effects are equal", equality_test))
        return [repr(test) for test in tests]

    def _terms(self, events: Window | None) -> list[pd.DataFrame]:
        terms = [self.att.tidy().assign(term=self.spec.treatment or "treated")]
        if events is not None and self._has_event_study:
            terms += self.aggregate("event", events)._terms(None)[1:]
        has_coefficients = all("coefficients" in member.extras for member in self._members)
        return terms + ([self.coefficients] if has_coefficients else [])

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
            members = [replace(m, model=own) for m, own in zip(self._members, models, strict=True)]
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

        See ``Effects.plot`` for the rest.
        """
        if details is None:
            effects = self._main if window is None else self.aggregate("event", window)
            return effects.plot(ax, band=band, counts=counts)
        if window is not None:
            raise DidError("window= applies to the event study, not to details=.")
        frame, context = self.details(details).assign(reference=False), self._context
        if "std_error" not in frame or (counts and "n_treated" not in frame):
            raise DidError(f"{details!r} has no {'counts' if counts else 'estimates'} to draw.")
        *by, key = frame.columns[: frame.columns.get_loc("estimate")]
        words = Wording(
            key.capitalize(), f"Effect on {context.outcome}", context.alpha, context.title
        )
        band = band and "band_low" in frame
        return plot_estimates(series_by(frame, by), key, words, ax, band, counts)

    def to_r(self) -> str:
        """Return the R code for the same fit on a frame ``df``, or raise why there is none."""
        return r_command(self._call)

    def to_stata(self) -> str:
        """Return the Stata code for the same fit, or raise why there is none."""
        return stata_command(self._call)


def _selection(window: Window, balance: float | None) -> list[Note]:
    notes = []
    ends = zip(("from", "up to"), window, strict=True)
    if limits := " ".join(f"{word} {end:g}" for word, end in ends if end is not None):
        notes.append(Note("window", f"Rows, band and overall effect cover only events {limits}."))
    if balance is not None:
        message = f"Only the estimates of cohorts seen until event {balance:g} count, up to then."
        notes.append(Note("balance", message))
    return notes
