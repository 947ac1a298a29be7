"""Time the shapes of data that are hardest in applied work, and the slowest methods.

    python tests/benchmarks/applied.py [survey] [firms] [daily] [slow]

It prints Markdown tables. Run it on an idle machine; ``firms`` needs pyfixest.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from run import header, peak_bytes, row, timed
from workloads import panel

import did


def report(name, job):
    row(name, f"{timed(job)[0]:.2f}", f"{peak_bytes(job) / 2**20:.0f}")


def survey(people=3_000_000):
    """Respondents in 51 states and 15 years, with weights, age and three factors."""
    rng = np.random.default_rng(0)
    state, year = rng.integers(51, size=people), rng.integers(2005, 2020, people)
    frame = pd.DataFrame({"state": state, "year": year, "w": rng.uniform(0.5, 2, people)})
    frame["g"] = np.array([0, 0, 2010, 2012, 2014, 2016])[state % 6]
    for name, levels in (("age", 45), ("school", 5), ("race", 4), ("sex", 2)):
        frame[name] = rng.integers(levels, size=people)
    frame["y"] = ((frame.g > 0) & (year >= frame.g)) + frame.age / 50 + rng.normal(size=people)
    terms = "age + I(age**2) + C(school) + C(race) + sex"
    formula = f"y ~ 1 + {terms} | state + year | cohort=g, panel=False, weights=w"
    header("survey", "seconds", "peak extra memory (MB)")
    for method in ("twfe", "imputation", "att_gt"):
        report(f"`{method}`", lambda method=method: did.fit(formula, frame, method).tidy())


def firms():
    """A tenth of the rows are away from the worker's usual firm."""
    import pyfixest

    frame, rng = panel("1m"), np.random.default_rng(1)
    away = (rng.random(len(frame)) < 0.1) * rng.integers(5000, size=len(frame))
    frame["firm"] = (frame.unit // 20 + away) % 5000
    effects = "| unit + time + firm"
    header("firms", "seconds", "peak extra memory (MB)")
    report("`twfe`", lambda: did.twfe(f"y ~ treat {effects}", frame).tidy())
    study = f"y ~ i(event, ref=-1) {effects}"
    report("pyfixest", lambda: pyfixest.feols(study, frame, vcov={"CRV1": "unit"}))


def daily():
    """625 units over 850 days, of which 500 adopt on a day of their own."""
    rng = np.random.default_rng(0)
    start = np.r_[rng.choice(np.arange(100, 800), 500, replace=False), np.full(125, np.inf)]
    unit, day = np.divmod(np.arange(625 * 850), 850)
    frame = pd.DataFrame({"unit": unit, "day": day, "d": day >= start[unit]})
    frame["y"] = frame.d + rng.normal(size=len(frame))
    header("daily, fit and print", "seconds", "peak extra memory (MB)")
    for method in ("att_gt", "imputation", "did_l"):
        report(f"`{method}`", lambda m=method: str(did.fit("y ~ d | unit + day", frame, m)))


def slow():
    frames = [did.simulate(units, 20, seed=1) for units in (300, 3000)]
    header("call", "300 units (s)", "3,000 units (s)")
    for name in ("synthetic_control", "synthetic_did", "changes_in_changes", "interactive_fe"):
        call = getattr(did, name)
        row(f"`{name}`", *(f"{timed(call, 'y ~ treat | unit + time', f)[0]:.2f}" for f in frames))
    test, formula = did.conditional_pretrend_test, "y ~ treat + x | unit + time"
    row("`conditional_pretrend_test`", *(f"{timed(test, formula, f)[0]:.2f}" for f in frames))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (survey, firms, daily, slow):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
