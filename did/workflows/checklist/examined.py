"""The study that the checklist examines, and the form of an answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from did.api import engine_named, estimate, without
from did.data.panel import Panel
from did.engines.base import Method
from did.engines.thin_designs import THIN
from did.engines.traits import Traits
from did.errors import DidError
from did.inference.variances.moderated import Moderated
from did.inference.wald import JointTest
from did.results import Result

MAX_REFITTED_CLUSTERS = 200  # past this, a moderated fit that needs refits is only advised


class Answer(NamedTuple):
    status: str  # "fine", "attention", or "yours" where no statistic can answer
    answer: str
    next_call: str = ""


@dataclass(frozen=True)
class Examined:
    """The ``result`` of fitting the ``panel``."""

    result: Result
    panel: Panel

    @cached_property
    def method(self) -> Method:
        options = dict(without(self.panel.spec, "method").options)
        return engine_named(self.result.method).from_options(options)

    @property
    def traits(self) -> Traits:
        return self.method.traits

    @cached_property
    def moderated(self) -> Result | None:
        """The fit under the moderated variance, if that was asked for or the design is thin."""
        if isinstance(self.method.variance, Moderated):
            return self.result
        if not self.has_note(THIN):
            return self.result._second_opinion(Moderated.name)
        if self.panel.n_clusters > MAX_REFITTED_CLUSTERS:
            return None
        spec = without(self.panel.spec, "vcov", "bootstrap", "multiplier")
        try:
            return estimate(replace(self.panel, spec=spec.with_options({"vcov": "moderated"})), {})
        except DidError:  # these options allow none, which the answers then say
            return None

    def has_note(self, kind: str) -> bool:
        return any(note.kind == kind for note in self.result.notes)

    @property
    def trusted(self) -> Result:
        """The fit whose errors hold, as far as there is one."""
        return self.moderated or self.result

    @property
    def moderated_call(self) -> str:
        """The call that gives the moderated fit, with the options that the user gave."""
        spec = without(self.panel.spec, "method", "vcov", "bootstrap", "multiplier")
        options = "".join(f"{name}={value!r}, " for name, value in spec.options)
        return f"did.{self.result.method}(formula, data, {options}vcov='moderated')"

    @cached_property
    def pretest(self) -> JointTest:
        """The joint test of the leads or, if there is none, that of the largest."""
        test = self.trusted.pretrend_test()
        return self.trusted.pretrend_test(test="sup_t") if test.reason else test

    @property
    def rejects(self) -> bool:
        return bool(self.pretest.p_value < self.result.att.alpha)

    @property
    def leads(self) -> pd.Series:
        """The estimated leads, without anticipation periods."""
        rows = self._event_study
        return rows[rows.index < -self.panel.spec.option("anticipation", 0)]

    @property
    def effects(self) -> pd.Series:
        return self._event_study[self._event_study.index >= 0]

    @cached_property
    def _event_study(self) -> pd.Series:
        if self.result._has_event_study:
            return self.result.params
        return pd.Series(index=[], dtype=float)
