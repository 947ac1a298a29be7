"""Every option that an error or a note proposes is tried, on the input that drew the advice."""

import ast
import inspect
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import PANEL_METHODS

import did

SETTING = r"\b([a-z_]+)=('\w+'|True|False|\d+(?:\.\d+)?\b)"
PROPOSAL = re.compile(rf"{SETTING}(?: with {SETTING})?")
NEEDS = {
    "iv": {"instrument": "pushed"},
    "triple_difference": {"eligible": "odd"},
    "changes_in_changes": {"bootstrap": 20},
    "synthetic_control": {"vcov": "none"},
    "synthetic_did": {"bootstrap": 20},
    "matrix_completion": {"bootstrap": 20},
    "interactive_fe": {"bootstrap": 20, "factors": 1},
}


def panel(cohorts=(3, 4, 99, 99), units=24):
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * 6), 6)
    frame = pd.DataFrame({"id": unit, "year": year, "odd": unit % 2, "state": unit % 5})
    frame["g"] = np.array(cohorts)[unit // 2 % len(cohorts)]
    frame["d"], frame["x"] = (year >= frame.g) * 1.0, rng.normal(size=len(unit))
    return frame.assign(y=frame.d + rng.normal(size=len(unit)))


# Each is a frame, and what differs from the plain call.
SAMPLES = {
    "plain": (panel(), {}),
    "no never treated": (panel((2, 3, 5)), {}),
    "one cohort for all": (panel((3,)), {}),
    "always treated": (panel((0, 3, 99)), {}),
    "one treated": (panel().eval("d = d * (id == 0)"), {}),
    "turns off": (panel().eval("d = d * (year < 5)"), {}),
    "turns off, with cohorts": (panel().eval("d = d * (year < 5)"), {"cohort": "g"}),
    "doses": (panel().eval("d = d * (1 + id % 3)"), {}),
    "doses for all": (panel((3,)).eval("d = d * (1 + id % 3)"), {}),
    "continuous": (panel().eval("d = d + id / 24"), {}),
    "always changing": (panel().eval("d = x"), {}),
    "gaps": (panel().query("(id + year) % 17 > 0"), {}),
    "repeated rows": (pd.concat([panel(), panel().eval("y = y + x")]), {}),
    "cross-sections": (pd.concat([panel(), panel().eval("y = y + x")]), {"panel": False}),
    "two clusters": (panel(), {"cluster": "odd"}),
    "movers": (panel().eval("state = (id + (year > 3)) % 5"), {"cluster": "state"}),
    "between periods": (panel().eval("year = 2 * year + 1").eval("g = 2 * g"), {"cohort": "g"}),
    "biennial": (panel().eval("year = 2 * year"), {"anticipation": 1}),
    "covariate": (panel(), {"terms": "d + x"}),
    "separated": (panel().eval("x = x / 9 + (g < 99)"), {"terms": "d + x"}),
    "further effect": (panel(), {"effects": " + state^year"}),
    "trends": (panel(), {"effects": " + id[year]"}),
    "moderated": (panel(), {"vcov": "moderated"}),
    "jackknife": (panel(), {"vcov": "jackknife"}),
}


def attempt(frame, options):
    """Return the result or the error, and all that it says."""
    options = dict(options)
    formula = f"y ~ {options.pop('terms', 'd')} | id + year{options.pop('effects', '')}"
    try:
        result = did.fit(formula, frame.assign(pushed=frame.d * (1 + frame.id % 3)), **options)
    except did.DidError as error:
        return None, [str(error)]
    return result, [note.message for note in result.notes]


def following(sentence, options):
    """Yield the options with each proposal in a sentence."""
    for proposal in PROPOSAL.finditer(sentence):
        settings = {name: ast.literal_eval(text) for name, text in re.findall(SETTING, proposal[0])}
        if settings.items() <= options.items():  # the sentence is about them
            continue
        kept = {*options} - set(re.findall(r"drop (\w+)=", sentence))
        if "method" in settings:
            kept &= {*PANEL_METHODS[settings["method"]].option_names(), "terms", "effects"} - {
                "vcov"
            }
        if settings.keys() & {"method", "vcov"}:
            kept -= {"bootstrap"}
        yield {name: options[name] for name in kept} | settings


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("method", PANEL_METHODS)
def test_a_proposed_option_gives_an_estimate(method, sample):
    frame, differences = SAMPLES[sample]
    options = {"method": method} | NEEDS.get(method, {}) | differences
    for message in attempt(frame, options)[1]:
        for sentence in re.split(r"(?<=\.) ", message):
            tried = [attempt(frame, advised) for advised in following(sentence, options)]
            works = [result is not None for result, _ in tried]
            is_conditional = re.search(r"\b([Ii]f|where)\b", sentence)
            assert all(works) or (is_conditional and any(works)), (message, tried[0][1])


def test_every_option_that_a_message_names_exists():
    """This reaches the messages that no sample above draws."""
    calls = [getattr(did, name) for name in did.__all__] + list(vars(did.Result).values())
    calls += [*vars(did.Effects).values(), did.r.att_gt, did.r.did2s, did.r.did_multiplegt_dyn]
    annotations = defaultdict(str)
    for call in filter(inspect.isfunction, calls):
        for name, parameter in inspect.signature(call).parameters.items():
            annotations[name] += str(parameter.annotation) + (call.__doc__ or "").replace('"', "'")
    annotations["method"] += str([*PANEL_METHODS, "few_groups"])
    unknown = set()
    for file in Path(did.__file__).parent.rglob("*.py"):
        if "interop" not in file.parts:  # those messages speak Stata and R
            constants = (
                n
                for n in ast.walk(ast.parse(file.read_text("utf-8")))
                if isinstance(n, ast.Constant)
            )
            for name, value in re.findall(
                r"\b([a-z_]+)=('\w+')", str([n.value for n in constants])
            ):
                if value not in annotations[name]:
                    unknown.add((file.name, name, value))
    assert not unknown
