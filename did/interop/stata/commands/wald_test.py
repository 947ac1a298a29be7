"""test, testparm and lincom: hypotheses on the coefficients of the last estimates."""

from __future__ import annotations

import fnmatch
import re
from dataclasses import replace

import numpy as np

from did.errors import DidError, listing
from did.inference.estimates import Estimates
from did.inference.intervals import inference_columns
from did.inference.wald import JointTest, wald_test
from did.interop.fitting import alpha_of
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.expressions import evaluate
from did.interop.stata.memory import Coefficients
from did.interop.stata.options import number, read, refuse_options
from did.interop.stata.scope import Variables
from did.interop.stata.syntax import Line, pieces
from did.numerics import Array
from did.results import Estimate
from did.results.regression import Regression

# A coefficient's name, which unlike a number has a letter that is no exponent's.
_NAME = re.compile(
    r"_b\[\s*([^\]]+?)\s*\]|(?<![\w.])(?![\d.]+(?:[eE][-+]?\d+)?(?![\w.#]))([\w.#]+)(?![\w.#(])"
)


def run_test(line: Line, data: Dataset) -> JointTest:
    refuse_options(line, data)
    if not line.main:
        raise DidError(f"{line.command} needs the coefficients to test.")
    test = _tested(line, data)
    data.memory.returned = {"p": test.p_value}
    return test


def _tested(line: Line, data: Dataset) -> JointTest:
    if data.memory.active is None:
        raise DidError(f"{line.command} follows a regression in the same text.")
    named, output = data.memory.active.coefficients, data.memory.active.output
    if line.command == "testparm" or re.fullmatch(r"[\w*?.#\s]+", line.main):
        words = re.sub(r"\s*-\s*", "-", line.main).split()
        terms = [term for word in words for term in _terms(data, named, word)]
        if isinstance(output, Regression):
            return output.test(*terms)
        rows = [
            named.position(name)
            for term in terms
            for name in fnmatch.filter(named.names, term) or [term]
        ]
        return wald_test(named.estimates, np.unique(rows), f"{listing(terms, 3)} are zero")
    hypotheses = [text[1:-1] for text in pieces(line.main, r"\(_*\)")]
    if re.sub(r"\s", "", "".join(f"({text})" for text in hypotheses)) != re.sub(
        r"\s", "", line.main
    ):
        hypotheses = [line.main]
    differences = []
    for hypothesis in hypotheses:
        first, *others = re.split("==?", hypothesis)
        differences += [f"({first}) - ({other})" for other in others or ["0"]]
    tested = _combinations(data, named, differences)
    tested = replace(tested, sampling=replace(tested.sampling, adjusts_df=False))
    return wald_test(tested, np.arange(len(differences)), line.main)


def _terms(data: Dataset, named: Coefficients, word: str) -> list[str]:
    if "." in word or fnmatch.filter(named.names, word):
        return [re.sub(r"\bi\.", "*.", word)]
    return data.varlist(word)


def run_lincom(line: Line, data: Dataset) -> Estimate:
    alpha = alpha_of(read("lincom", line.options, data, {"Level": number}).get("level")) or 0.05
    combined = _combinations(data, data.memory.estimates("lincom").coefficients, [line.main])
    estimate = Estimate._of(line.main, inference_columns(combined, np.array([0]), alpha), alpha)
    returned = {"estimate": estimate.estimate, "se": estimate.std_error, "p": estimate.p_value}
    data.memory.returned = returned | {"lb": estimate.conf_low, "ub": estimate.conf_high}
    return estimate


def _combinations(data: Dataset, named: Coefficients, expressions: list[str]) -> Estimates:
    forms = np.array([_linear_form(data, named, text) for text in expressions])
    weights, constants = forms[:, :-1].T, forms[:, -1]
    is_omitted = np.isnan(named.estimates.values)
    if weights[is_omitted].any():
        raise DidError("This combination takes a coefficient that was omitted as collinear.")
    combined = named.estimates.combine(weights)
    return replace(combined, values=combined.values + constants)


class _Coefficients(Variables):
    """Gives each coefficient its unit vector, then 0, and then a value that tests linearity."""

    size = 0

    def values(self, word: str) -> Array:
        if not (match := re.fullmatch(r"__b(\d+)", word)):
            return np.array(self.data.memory.result("scalar", word))
        return np.append(np.arange(self.size + 1) == int(match[1]), _probe(int(match[1])))


def _probe(position: int | Array) -> Array:
    return np.asarray(np.sqrt(2.0 + position))


def _linear_form(data: Dataset, named: Coefficients, text: str) -> Array:
    """Return the weights on the coefficients, and then the constant."""

    def placeholder(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if name not in named.names and name in data.memory.scalars:
            return name
        if named.is_base(name):
            return "0"
        return f"__b{named.position(name)}"

    scope = _Coefficients(data)
    scope.size = size = len(named.names)
    expression = _NAME.sub(placeholder, text)
    if re.search(r'\w\s*[(\[]|"', expression):
        raise DidError(f"{text} is no linear combination of the coefficients.")
    values = np.broadcast_to(evaluate(expression, scope), size + 2)
    weights, constant = values[:size] - values[size], values[size]
    if (
        not np.isclose(weights @ _probe(np.arange(size)) + constant, values[-1])
        or not weights.any()
    ):
        raise DidError(f"{text} is no linear combination of the coefficients.")
    return np.append(weights, constant)


COMMANDS = (
    Command(name="TEst", aliases=("testparm",), run=run_test, role="postestimation"),
    Command(name="lincom", run=run_lincom, role="postestimation"),
)
