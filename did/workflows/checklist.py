"""The textbook's closing checklist (chapter 9), answered for one study."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from did.api import (
    caller_scope,
    choose_method,
    engine_named,
    estimate,
    prepare,
    refit,
    specify,
    warn_of_losses,
    without,
)
from did.checks.describe import first_switches
from did.checks.findings import Findings
from did.checks.weights.decomposition import Weights
from did.data.load import READ_BY_LOADER
from did.data.panel import Panel
from did.engines.switchers import LagEffects
from did.engines.traits import Traits
from did.errors import DidError, counted
from did.formula import Spec
from did.report.page import Page, Section
from did.results import Result

MANY_GROUPS = 40


class _Answer(NamedTuple):
    status: str  # "fine", "attention", or "yours" where no statistic can answer
    answer: str
    next_call: str = ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Checklist(Findings):
    """``result`` is the fit that was examined, and ``plot()`` draws its event study."""

    result: Result


def checklist(formula: str | Spec, data: Any, method: str = "auto", **options: Any) -> Checklist:
    """Fit the study and answer de Chaisemartin and D'Haultfœuille's checklist for it.

    >>> import did
    >>> answers = did.checklist("l_homicide ~ post | sid + year", did.datasets.castle()).tidy()
    >>> answers.set_index("item").loc["5b", "status"]
    'attention'

    Each ``item`` has a ``question``, an ``answer``, the ``next_call`` to make, and a ``status``:
    "fine", "attention", or "yours" where it takes an argument rather than a statistic.
    ``method`` and the options are those of ``did.fit``, except ``by``.
    """
    spec = specify(formula, options | ({} if method == "auto" else {"method": method}))
    if spec.option("by") is not None:
        raise DidError("A checklist is for one sample; call it on each subgroup instead of by=.")
    panel = prepare(spec, data, caller_scope())[0]
    panel = _with_fixed_base(panel)
    result = estimate(panel, {})
    warn_of_losses(result.notes)
    rows = [
        {"item": item, "question": question, **answer._asdict()}
        for item, question, ask in _QUESTIONS
        for answer in ask(result, panel)
    ]
    facts = {name: result._context.facts[name] for name in ("Formula", "Method", "Sample")}
    return Checklist(
        result=result,
        _table=pd.DataFrame(rows),
        _page=Page("Practitioners' checklist", facts, tuple(map(_section, rows)), result.notes),
        _draw=result.plot,
    )


def _with_fixed_base(panel: Panel) -> Panel:
    """Ask for leads against a fixed base, since only those can be set beside the effects."""
    spec = panel.spec
    name = spec.option("method", "auto")
    if name == "auto":
        name = choose_method(panel)[0]
    fixed_base = engine_named(name).traits.fixed_base
    options = {option: spec.option(option, value) for option, value in fixed_base.items()}
    return replace(panel, spec=spec.with_options(options))


def _traits(result: Result) -> Traits:
    return engine_named(result.method).traits


def _section(row: dict[str, str]) -> Section:
    mark = {"fine": "", "attention": "  [needs attention]", "yours": "  [yours to argue]"}
    remarks = [row["answer"]]
    if row["next_call"]:
        remarks.append(f"Next: {row['next_call']}")
    heading = f"{row['item']}. {row['question']}{mark[row['status']]}"
    return Section(heading, remarks=tuple(remarks))


def _estimand(result: Result, panel: Panel) -> Iterator[_Answer]:
    att, meaning = result.att, result._overall[1]
    text = f"{att.name} on {panel.spec.outcome}: {meaning}."
    if np.isfinite(att.conf_low):
        text += f" It is {att.estimate:.3g} (interval {att.conf_low:.3g} to {att.conf_high:.3g})."
    yield _Answer("fine", text, "result.summary()")


def _assumptions(result: Result, panel: Panel) -> Iterator[_Answer]:
    control = result._context.facts.get("Comparison group", "all other units")
    trend = f"would have moved in parallel with that of the comparison group ({control})"
    if _traits(result).assumption == "factor model":
        trend = "would have followed the same few common factors as the controls'"
    given = f", given {' + '.join(panel.spec.covariates)}" if panel.spec.covariates else ""
    anticipation = panel.spec.option("anticipation")
    start = f"event {-anticipation:g}" if anticipation else "treatment begins"
    text = f"Units do not respond before {start}, and without it their outcome {trend}{given}."
    yield _Answer("yours", text)


def _rows(result: Result, panel: Panel) -> tuple[pd.Series, pd.Series]:
    """Return the leads, without anticipation periods, and the effects."""
    rows = result.params if result._has_event_study else pd.Series(index=[], dtype=float)
    return rows[rows.index < -panel.spec.option("anticipation", 0)], rows[rows.index >= 0]


def _rejects(result: Result) -> bool:
    test = result.pretrend_test()
    if test.reason:
        test = result.pretrend_test(test="sup_t")
    return bool(test.p_value < result.att.alpha)


def _leads(result: Result, panel: Panel) -> Iterator[_Answer]:
    leads, effects = _rows(result, panel)
    if leads.empty or effects.empty:
        text = "This fit has no leads, so the data cannot speak to parallel trends."
        yield _Answer("attention", text, "did.compare(formula, data)")
        return
    event = leads.abs().idxmax()
    is_large = bool(abs(leads[event]) >= abs(effects.mean()))
    smaller = "no smaller" if is_large else "smaller"
    text = (
        f"{result.pretrend_test()!r} The largest lead is {leads[event]:.3g}, at event {event:g}, "
        f"which is {smaller} in size than the mean effect of {effects.mean():.3g}."
    )
    if any(note.kind == "one-unit cohort" for note in result.notes):
        text += " Leads that rest on one unit or cluster make the test reject too often."
    yield _Answer("attention" if _rejects(result) or is_large else "fine", text, "result.plot()")


def _power(result: Result, panel: Panel) -> Iterator[_Answer]:
    if _rows(result, panel)[0].empty:
        return
    # A distant lead on a few units has too small an error, and would overstate the power.
    leads = result.tidy().query("event < 0")
    is_thin = leads["n_treated"] < leads["n_treated"].max() / 2
    start = leads["event"][~is_thin].min()
    try:
        power = result.aggregate("event", (start, None)).pretrend_power(0.5)
    except DidError as error:
        yield _Answer("attention", f"This fit cannot tell. {error}")
        return
    share = abs(power.bias / power.estimate) if power.estimate else np.inf
    text = (
        f"A trend of {power.slope:.3g} a period would pass the leads' tests half of the time, and "
        f"would add {power.bias:.3g} to the mean effect: {share:.0%} of it."
    )
    if start > leads["event"].min():
        text += f" That leaves out the leads before event {start:g}, which most units lack."
    yield _Answer("attention" if share > 0.5 else "fine", text, "result.sensitivity('relative')")


def _more_complex(result: Result, panel: Panel) -> Iterator[_Answer]:
    if _traits(result).assumption == "factor model":
        text = "A close fit before treatment is no test; judge this method by its held-out leads."
        yield _Answer("yours", text, "result.pretrend_test()")
    elif _rejects(result):
        text = "The leads reject parallel trends, so covariates or a factor model may do better."
        call = "add covariates"
        if panel.covariates:
            call = "did.conditional_pretrend_test(formula, data)"
        if panel.design.is_absorbing:
            call += ", or did.synthetic_did(formula, data)"
        yield _Answer("attention", text, call)
    elif not _rows(result, panel)[0].empty:
        text = "The leads do not reject parallel trends. If they are precise too, this one will do."
        yield _Answer("fine", text)


def _randomness(result: Result, panel: Panel) -> Iterator[_Answer]:
    if panel.design.is_absorbing or panel.design.kind == "dose":
        what = "timing" if panel.design.is_absorbing else "dose"
        text = f"DID does not need that. If you claim it, earlier outcomes must not predict {what}."
        yield _Answer("yours", text, "did.balance_test(formula, data)")


def _threats(result: Result, panel: Panel) -> Iterator[_Answer]:
    text = "No lead can reveal a shock or another policy that hit the treated when treatment began."
    yield _Answer("yours", text)


def _design(result: Result, panel: Panel) -> Iterator[_Answer]:
    text = result._context.facts["Design"]
    yield _Answer("fine", f"{text[0].upper()}{text[1:]}.", "did.describe(formula, data).plot()")


def _robustness(result: Result, panel: Panel) -> Iterator[_Answer]:
    if panel.design.kind == "classical" and not panel.covariates:
        yield _Answer(
            "fine", "With one cohort and no covariates even TWFE is, so nothing more is needed."
        )
        return
    try:
        weights = Weights().decompose(panel)
        negative = counted(np.sum(weights.cells["weight"] < 0), "negative weight")
        twfe = f" TWFE gives {weights.estimate:.3g}, with {negative}."
    except DidError:
        twfe = ""
    if not _traits(result).is_robust:
        call = f"did.{choose_method(panel)[0]}(formula, data)"
        yield _Answer("attention", f"No: it need not average the effects evenly.{twfe}", call)
    else:
        text = f"Yes. Other robust estimators tend to agree, and need not be reported.{twfe}"
        yield _Answer("fine", text, "did.twfe_weights(formula, data)" if twfe else "")


def _horizon(result: Result, panel: Panel) -> Iterator[_Answer]:
    leads, effects = _rows(result, panel)
    if leads.empty or effects.empty:
        return
    text = f"There are {counted(len(effects), 'effect')} and {counted(len(leads), 'lead')}."
    if len(effects) <= len(leads):
        yield _Answer("fine", text)
    else:
        call = f"result.aggregate('event', window=(None, {effects.index[len(leads) - 1]:g}))"
        yield _Answer("attention", f"{text} No placebo spans as long as the later effects.", call)


def _lags(result: Result, panel: Panel) -> Iterator[_Answer]:
    if panel.design.is_absorbing or panel.design.kind == "dose":
        return
    reading = {
        name: value
        for name, value in panel.spec.options
        if name in READ_BY_LOADER and name != "predictors"
    }
    try:
        lags = refit(panel, {}, reading | {"method": LagEffects.name})
        test = lags.aggregate("event", (1, 3)).test_zero()
    except DidError as error:
        yield _Answer("yours", f"That cannot be tested here. {error}")
        return
    text = repr(replace(test, hypothesis="up to three lags have no effect"))
    if test.p_value >= result.att.alpha:
        text += " If you rule them out, every switch can be used, under weaker assumptions."
        yield _Answer("fine", text, "did.did_m(formula, data)")
    else:
        status = "fine" if _traits(result).allows_lags else "attention"
        text += " Allow for lags; normalized effects average those of current and past treatment."
        yield _Answer(status, text, "did.did_l(formula, data, normalized=True)")


def _clustering(result: Result, panel: Panel) -> Iterator[_Answer]:
    errors = result._context.facts["Standard errors"]
    text = f"Errors are {errors}. Cluster where treatment is assigned, or by the panel's unit."
    is_clustered = panel.clusters[0].codes is not None and "clustered" in errors
    if np.isnan(result.att.std_error) and panel.n_clusters == 2:
        yield _Answer("attention", f"{text} Two clusters give no standard error.")
    else:
        yield _Answer("fine" if is_clustered else "yours", text)


def _enough_groups(result: Result, panel: Panel) -> Iterator[_Answer]:
    options = dict(without(panel.spec, "method").options)
    panel = engine_named(result.method).from_options(options).trial(panel)
    index, codes = panel.index, panel.clusters[0].codes
    codes = index.unit if codes is None else codes
    date, direction = first_switches(panel)
    switching = panel.within(index.of_units((direction != 0) & (date <= panel.span[1])))
    treated = switching.count_levels(codes)
    controls = panel.count_levels(codes) - treated
    text = f"Treatment changes in {counted(treated, 'group')}, and never in {controls:,}."
    if min(treated, controls) >= MANY_GROUPS or (not controls and treated >= 2 * MANY_GROUPS):
        yield _Answer("fine", f"{text} That is enough for large-sample intervals.")
        return
    if panel.clusters[0].codes is None:
        text += " The errors take rows as independent, so they allow no shocks to whole groups."
        yield _Answer("attention", text)
        return
    call = f"did.coverage(formula, data, {result.method!r})"
    if panel.design.is_absorbing:
        call += ", then did.few_groups(formula, data)"
    text += f" With under {MANY_GROUPS} on a side, check by simulation that the intervals cover."
    yield _Answer("attention", text, call)


_QUESTIONS: tuple[tuple[str, str, Callable[[Result, Panel], Iterator[_Answer]]], ...] = (
    ("1", "Which effect is estimated?", _estimand),
    ("2", "What does that assume?", _assumptions),
    ("3a", "Are the leads small beside the effects?", _leads),
    ("3a'", "Do they rule out a trend that would matter?", _power),
    ("3b", "Is a more complex estimator needed?", _more_complex),
    ("3d", "Is treatment claimed to be as good as random?", _randomness),
    ("3e", "What else could explain the effect?", _threats),
    ("4a", "What is the design?", _design),
    ("4b", "Is the estimator robust to effects that vary?", _robustness),
    ("4e", "Are there as many leads as effects?", _horizon),
    ("4f", "Does past treatment matter?", _lags),
    ("5a", "Are the errors clustered?", _clustering),
    ("5b", "Are there enough groups?", _enough_groups),
)
