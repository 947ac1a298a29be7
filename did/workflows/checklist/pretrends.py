"""What the leads say of parallel trends. On a thin design the moderated variance judges them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from did.engines.thin_designs import THIN
from did.errors import DidError, counted
from did.workflows.checklist.examined import Answer, Examined


def size_of_leads(study: Examined) -> Iterator[Answer]:
    leads, effects = study.leads, study.effects
    if leads.empty or effects.empty:
        text = "This fit has no leads, so the data cannot speak to parallel trends."
        yield Answer("attention", text, "did.compare(formula, data)")
        return
    rows = study.result.aggregate("event")
    is_noisy = leads.index.isin(rows._rows.keys["event"][rows._rests_on_few])
    which = "The largest lead"
    if is_noisy.any() and not is_noisy.all():
        leads, which = leads[~is_noisy], "Apart from those on very few clusters, the largest lead"
    event = leads.abs().idxmax()
    is_large = bool(abs(leads[event]) >= abs(effects.mean()))
    smaller = "no smaller" if is_large else "smaller"
    text = (
        f"{_verdict(study)} {which} is {leads[event]:.3g}, at event {event:g}, which is {smaller} "
        f"in size than the mean effect of {effects.mean():.3g}."
    )
    if study.moderated is None and study.has_note("one-unit cohort"):
        text += " Leads that rest on one unit or cluster make the test reject too often."
    elif study.moderated is None and study.has_note(THIN):
        text += " With so few clusters the test can reject too often."
    is_fine = not (study.rejects or is_large or _cannot_tell(study))
    yield Answer("fine" if is_fine else "attention", text, "result.plot()")


def _verdict(study: Examined) -> str:
    test = study.trusted.pretrend_test()
    if study.moderated is None or test.reason:
        return repr(test)
    sentence = test._sentence("Moderated test")
    if study.moderated is study.result:
        return sentence
    return f"Few clusters bear on the leads, so the usual test rejects too often. {sentence}"


def _cannot_tell(study: Examined) -> bool:
    return bool(study.pretest.caveat or study.pretest.reason)


def power_of_leads(study: Examined) -> Iterator[Answer]:
    if study.leads.empty:
        return
    # A distant lead on a few units has too small an error, and would overstate the power.
    leads = study.result.tidy().query("event < 0")
    is_thin = leads["n_treated"] < leads["n_treated"].max() / 2
    start = leads["event"][~is_thin].min()
    try:
        power = study.trusted.aggregate("event", (start, None)).pretrend_power(0.5)
    except DidError as error:
        yield Answer("attention", f"This fit cannot tell. {error}")
        return
    share = abs(power.bias / power.estimate) if power.estimate else np.inf
    tests = "tests" if study.moderated is None else "moderated tests"
    text = (
        f"A trend of {power.slope:.3g} a period would pass the leads' {tests} half of the time, "
        f"and would add {power.bias:.3g} to the mean effect: {share:.0%} of it."
    )
    if start > leads["event"].min():
        text += f" That leaves out the leads before event {start:g}, which most units lack."
    fit = "result" if study.trusted is study.result else study.moderated_call
    yield Answer("attention" if share > 0.5 else "fine", text, f"{fit}.sensitivity('relative')")


def need_for_more(study: Examined) -> Iterator[Answer]:
    panel = study.panel
    if study.traits.assumption == "factor model":
        text = "A close fit before treatment is no test; judge this method by its held-out leads."
        yield Answer("yours", text, "result.pretrend_test()")
    elif study.rejects:
        text = "The leads reject parallel trends, so covariates or a factor model may do better."
        call = "add covariates"
        if panel.covariates:
            call = "did.conditional_pretrend_test(formula, data)"
        if panel.design.is_absorbing:
            call += ", or did.synthetic_did(formula, data)"
        yield Answer("attention", text, call)
    elif study.leads.empty:
        return
    elif _cannot_tell(study):
        text = "The leads can hardly tell a trend from noise here, so their test cannot decide."
        yield Answer("yours", text)
    else:
        text = "The leads do not reject parallel trends. If they are precise too, this one will do."
        yield Answer("fine", text)


def span_of_leads(study: Examined) -> Iterator[Answer]:
    leads, effects = study.leads, study.effects
    if leads.empty or effects.empty:
        return
    text = f"There are {counted(len(effects), 'effect')} and {counted(len(leads), 'lead')}."
    if len(effects) <= len(leads):
        yield Answer("fine", text)
    else:
        call = f"result.aggregate('event', window=(None, {effects.index[len(leads) - 1]:g}))"
        yield Answer("attention", f"{text} No placebo spans as long as the later effects.", call)
