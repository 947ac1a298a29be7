"""Any formula and any Stata text give a result or a DidError."""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import did

# FUZZ=20000 searches for longer.
SEEDED = settings(
    derandomize=True, max_examples=int(os.environ.get("FUZZ", 150)), deadline=None, database=None
)
pytestmark = pytest.mark.filterwarnings("ignore")


def small_panel():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(12 * 4), 4)
    frame = pd.DataFrame({"id": unit + 1, "t": year + 1, "g": np.array([2, 3, 0])[unit % 3]})
    frame = frame.assign(d=1 * ((frame.g > 0) & (frame.t >= frame.g)), k=unit % 2)
    return frame.assign(y=rng.normal(size=48), x=rng.normal(size=48), s=list("abc") * 16)


FRAME = small_panel()


def filled(pattern, words):
    """Put a few words in each of the pattern's gaps."""
    gap = st.lists(st.sampled_from(words), max_size=4).map("".join)
    return st.tuples(*[gap] * pattern.count("{}")).map(lambda parts: pattern.format(*parts))


def answers(call, text):
    try:
        assert str(call(text, FRAME))
    except did.DidError as error:
        assert str(error)


TERMS = [*"xksdtg012", "X", "id", " + ", ":", "*", "**", "^", "-", "/", ", ", ".", "99", "1e308"]
TERMS += ["lag(x)", "diff(k)", "C(k)", "C(s)", "I(x>0)", "np.log(x)", "poly(x,2)", "()", "'a'"]
OPTIONS = [f"{name}=" for name in ("cohort", "weights", "cluster", "by", "never", "anticipation")]
OPTIONS += [*"xksdtg01", "id", ", ", "panel=False", "event_time=periods", "vcov=moderated", "None"]
FORMULAS = [
    *(f"y ~ d + {term} | id + t | method=twfe" for term in ("{}", "I({})", "lag({})", "C({})")),
    "y ~ d + diff({}) | id + t",
    "y ~ d + bs({}) | id + t",
    "{} ~ {} | id + t",
    "y ~ d | {} + {}",
    "y ~ d | id + t + {} | method=imputation",
]


@SEEDED
@given(st.one_of(*(filled(f, TERMS) for f in FORMULAS), filled("y ~ d | id + t | {}, {}", OPTIONS)))
def test_any_formula(text):
    answers(did.fit, text)


WORDS = [*"xksdtgy012", "id", " ", " ", "i.", "c.", "ib2.", "1.", "#", "##", "(", ")", "[", "]"]
WORDS += [".", ".a", "-", "/", "*", "^", "==", "<", "&", "!", ",", '"', "`", "'", "$", "\n", "//"]
WORDS += ["1e308", "_n", "_N", "td(01jan2020)", "missing(x)", "log(", "cond(", " if ", " in ", "="]
LINES = [
    "{}",
    "regress y d {}",
    "regress y d if {}",
    "regress y d in {}",
    "regress y d [aw={}], vce({})",
    "generate z = {}\nregress y z",
    "egen z = mean({}), by({})\nregress y z",
    "replace {} = {}\nregress y d",
    "xtset {}\nxtreg y d, fe",
    "reghdfe y d {}, absorb({})",
    "csdid y {}, ivar(id) time(t) gvar(g)",
    "csdid y, ivar({}) time(t) gvar({})",
    "csdid y, ivar(id) time(t) gvar(g)\nestat event, window({})",
    "did_imputation y id t g, horizons({}) pretrends({})",
    "did_multiplegt_dyn y id t d, effects({})",
    "did2s y, first_stage({}) second_stage(d) treatment(d) cluster(id)",
    "lpdid y, unit(id) time(t) treat(d) pre_window({}) post_window(1)",
    "regress y d x\ntest {}",
]


@SEEDED
@given(st.one_of(*(filled(line, WORDS) for line in LINES)))
def test_any_stata_text(text):
    answers(did.stata, text)
