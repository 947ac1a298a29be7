"""What a returned object answers through its public names, as builtins."""

import numbers
import re

import numpy as np
import pandas as pd
from specimens import tables

import did

R_CALL = re.compile(r"\w+::(?!setFixest)\w+|\w+ = \"\w+\"(?!\))")
REFUSED = "refused"
KINDS = ("cell", "event", "cohort", "calendar", "cumulative", "simple")
TEST_FIELDS = ("statistic", "df", "p_value", "df_denominator")
# A band is drawn anew, through a factorisation that differs between machines.
DRAWN = ("band_low", "band_high", "critical_value")
# The oldest SciPy gives quantiles of t to about eight digits.
ENDS = ("conf_low", "conf_high")


def plain(value):
    if isinstance(value, did.JointTest):
        return {name: plain(getattr(value, name)) for name in TEST_FIELDS}
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.tolist()) for name, column in value.items()}
        return {"(index)": plain(value.index.tolist())} | columns
    if isinstance(value, pd.Series | dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, did.Note):
        return [value.kind, int(value.rows), int(value.cells)]
    if isinstance(value, numbers.Real | np.bool_):
        return float(value)
    if hasattr(value, "tidy"):
        return plain(value.tidy())
    return float("nan") if pd.isna(value) else str(value)


def aggregation(effects):
    return {"rows": effects.tidy(), "overall": effects.overall}


def headlines(findings):
    values = {name: getattr(findings, name) for name in dir(findings) if name[0] != "_"}
    kinds = numbers.Real | did.JointTest | pd.Series | pd.DataFrame | did.Result | dict | tuple
    return {name: value for name, value in values.items() if isinstance(value, kinds)}


def questions(thing):
    """Name each question to which the answer is numbers or code."""
    yield "tables", lambda: tables(thing)
    if isinstance(thing, did.Result | did.Effects):
        yield "sample", lambda: {"nobs": thing.nobs, "notes": thing.notes}
        yield "covariance", thing.cov_params
        yield "in a table", lambda: did.table([thing], events="event" in thing.tidy())
        yield "sensitivity", lambda: thing.sensitivity("smooth", m=[0.1])
    if isinstance(thing, did.Result):
        yield from questions_of_result(thing)
    elif isinstance(thing, did.Effects):
        yield "overall", lambda: thing.overall
        yield "tests", lambda: [thing.test_zero(), thing.test_equal()]
        yield "combination", lambda: thing.combine(np.ones(len(thing.params)))
    elif isinstance(thing, did.Spec):
        yield "formula", lambda: str(thing)
    elif not isinstance(thing, pd.DataFrame):
        yield "headlines", lambda: headlines(thing)


def questions_of_result(result):
    for kind in KINDS:
        yield kind, lambda kind=kind: aggregation(result.aggregate(kind))
    yield "window", lambda: aggregation(result.aggregate("event", (-2, 0)))
    yield "simple, window", lambda: result.aggregate("simple", (0, 1)).overall
    yield "balance", lambda: aggregation(result.aggregate("event", balance=2))
    yield "tests", lambda: [result.pretrend_test(), result.aggregate("simple").test_zero()]
    yield "F test", lambda: result.pretrend_test(test="f")
    yield "test of cells", lambda: result.pretrend_test(cells=True)
    yield "to_r", result.to_r
    yield "to_stata", result.to_stata


def printings(thing):
    """Name each way to print the object."""
    yield "text", lambda: str(thing)
    if hasattr(thing, "summary"):
        yield "html", lambda: thing.summary().as_html()
    if isinstance(thing, did.Result | did.Effects):
        for style in ("r", "stata"):
            yield f"style {style}", lambda style=style: str(thing.summary(style))


def ask(question):
    try:
        return plain(question())
    except did.DidError:
        return REFUSED


def answers(thing):
    """Wording may change, so of each printing only the fact that there is one is kept."""
    printed = {name: ask(printing) != REFUSED for name, printing in printings(thing)}
    return {name: ask(question) for name, question in questions(thing)} | printed


def differences(ours, expected, path=(), same_setup=False):
    """Yield where an answer differs. It may have gained entries, such as columns.

    ``same_setup`` says that both come from one machine and the same libraries.
    """
    if isinstance(expected, dict) and isinstance(ours, dict):
        for key, value in expected.items():
            if same_setup or key not in DRAWN:
                yield from differences(ours.get(key, "(missing)"), value, (*path, key), same_setup)
    elif isinstance(expected, list) and isinstance(ours, list) and len(ours) == len(expected):
        for position, pair in enumerate(zip(ours, expected, strict=True)):
            yield from differences(*pair, (*path, position), same_setup)
    elif path == ("to_r",) and not same_setup:  # running it in R has corrected its preamble
        if R_CALL.findall(str(ours)) != R_CALL.findall(str(expected)):
            yield f"to_r: {ours!r:.200} instead of {expected!r:.200}"
    else:
        is_rough = not same_setup and any(key in ENDS for key in path)
        if not _same(ours, expected, margin=1e-7 if is_rough else 1e-12):
            yield f"{' / '.join(map(str, path))}: {ours!r:.200} instead of {expected!r:.200}"


def _same(ours, expected, margin):
    if ours == expected or not (isinstance(ours, float) and isinstance(expected, float)):
        return ours == expected
    if not np.isfinite(expected):
        return np.isnan(expected) and np.isnan(ours)
    return abs(ours - expected) <= margin + 1e-9 * abs(expected)
