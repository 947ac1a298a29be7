"""test and testparm: that some coefficients of the last regression are zero."""

from __future__ import annotations

import re

from did.errors import DidError
from did.inference.wald import JointTest
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import refuse_options
from did.interop.stata.syntax import Line
from did.results.regression import Regression


def run(line: Line, data: Dataset) -> JointTest:
    refuse_options(line, data)
    if not isinstance(data.fit, Regression):
        raise DidError(f"{line.command} follows a regression in the same text.")
    words = re.sub(r"\s*-\s*", "-", line.main).split()
    return data.fit.test(*(term for word in words for term in _terms(line, data, word)))


def _terms(line: Line, data: Dataset, word: str) -> list[str]:
    # To test, a-b is a difference; only testparm reads it as a range of variables.
    is_range = line.command == "testparm" and re.fullmatch(r"\w+-\w+", word)
    if not (is_range or re.fullmatch(r"[\w*?.#]+", word)):
        raise DidError(f"{line.command} takes a list of coefficients; see combine() for others.")
    if "." in word or word == "_cons":
        return [re.sub(r"\bi\.", "*.", word)]
    return data.varlist(word)


COMMAND = Command(name="TEst", aliases=("testparm",), run=run, role="postestimation")
