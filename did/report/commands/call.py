"""What the writers of R and Stata code need to know of a fit."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from did.data.panel import Panel
from did.errors import DidError
from did.formula import Spec
from did.formula.terms import plain_name
from did.formula.tokens import quote
from did.inference.cells import CellModel, Cells

COHORT = "did_cohort"


@dataclass(frozen=True)
class Call:
    """A fit's options, and the few facts about its data that the other programs care about."""

    spec: Spec
    method: str
    options: dict[str, Any]
    clusters: tuple[str, ...]
    covariates: frozenset[str]
    has_numeric_time: bool
    has_numeric_unit: bool
    is_absorbing: bool
    never_codes: tuple[str, ...]
    events: tuple[float, ...]
    references: tuple[float, ...]
    note_kinds: frozenset[str]
    has_cohort_at_zero: bool
    lacks_treatments: bool
    cohorts_are_periods: bool

    @classmethod
    def of(
        cls, panel: Panel, method: str, options: Mapping[str, Any], model: CellModel | None
    ) -> Call:
        cells = model.cells if model else Cells.of(np.zeros(0), np.zeros(0))
        points = panel.index.timeline.points
        dates = panel.design.cohorts.dates if panel.design.cohorts else points
        return cls(
            panel.spec,
            method,
            dict(options),
            tuple(way.name for way in panel.clusters if way.codes is not None),
            frozenset(panel.covariates),
            panel.index.timeline.labels.dtype.kind in "iuf",
            panel.index.units.dtype.kind in "iuf",
            panel.design.is_absorbing,
            panel.design.cohorts.never_codes if panel.design.cohorts else (),
            tuple(np.unique(cells.event[~cells.reference]).tolist()),
            tuple(np.unique(cells.event[cells.reference]).tolist()),
            frozenset(note.kind for note in panel.notes),
            bool(panel.design.cohorts and 0 in panel.design.cohorts.dates),
            panel.lacks_treatments,
            bool(points[0] >= 0 and np.isin(dates[dates <= points[-1]], points).all()),
        )

    def __getitem__(self, option: str) -> Any:
        return self.options[option]

    @property
    def n_leads(self) -> int:
        return sum(event < -self.options.get("anticipation", 0) for event in self.events)

    @property
    def n_effects(self) -> int:
        return sum(event >= 0 for event in self.events)

    def require_defaults(self, program: str, **defaults: Any) -> None:
        for name, default in defaults.items():
            require(self[name] == default, f"{program} has nothing like {name}={self[name]!r}")

    def require_plain_hc2(self) -> None:
        require(self["weights"] is None, "programs differ on what HC2 is under weights")
        require(
            not self.spec.fixed_effects,
            "with HC2, further fixed effects must first be made dummies",
        )

    def had_options(self) -> dict[str, Any]:
        """Give did_had's options, which R and Stata name alike."""
        require("bias correction" in self.note_kinds, "did_had compares with quasi-stayers")
        self.require_defaults(
            "did_had", baseline="zero", bandwidth=None, bootstrap=None, cluster=None
        )
        require(
            not self.spec.fixed_effects, "did_had's unit trends have not been compared with ours"
        )
        return {
            "effects": self.n_effects,
            "placebo": self.n_leads,
            "level": self["alpha"],
            "kernel": self["kernel"][:3],
            "dynamic": self["normalized"] or None,
        }

    def did_l_options(self, name: Callable[[str], str]) -> dict[str, Any]:
        """Give did_multiplegt_dyn's options, which R and Stata name alike."""
        self.require_defaults(
            "did_multiplegt_dyn",
            other_treatments=None,
            discount=None,
            lags=None,
            outcome_range=None,
            base="universal",
        )
        require(self["vcov"] != "delta", "its standard errors are not those of vcov='delta'")
        refits = self["vcov"] == "bootstrap"
        require(refits or not self["bootstrap"], "its bootstrap is that of vcov='bootstrap'")
        require(not (self["paths"] or 0) % 1, "its by_path takes a number of paths")
        spec, cluster = self.spec, self.clusters[0]
        sets = [
            c
            for term in spec.fixed_effects
            if not term.slope
            for c in term.columns
            if c != spec.time
        ]
        return {
            "effects": self.n_effects,
            "placebo": self.n_leads,
            "normalized": self["normalized"] or None,
            "controls": [name(numeric_column(self, term)) for term in spec.covariates] or None,
            "trends_nonparam": [name(own) for own in sets] or None,
            "trends_lin": any(term.slope for term in spec.fixed_effects) or None,
            "continuous": self["continuous"],
            "weight": self["weights"] and name(self["weights"]),
            "cluster": None if cluster == spec.unit else name(cluster),
            "same_switchers": bool(self["same_switchers"]) or None,
            "same_switchers_pl": self["same_switchers"] == "placebos" or None,
            "switchers": None if self["switchers"] == "both" else self["switchers"],
            "only_never_switchers": self["control"] == "never" or None,
            "less_conservative_se": self["vcov"] == "path" or None,
            "dont_drop_larger_lower": self["crossing"] == "keep" or None,
            "drop_if_d_miss_before_first_switch": self["missing_treatment"] == "drop" or None,
            "bootstrap": self["bootstrap"],
            "by_path": self["paths"],
            "ci_level": None if self["alpha"] == 0.05 else round(100 * (1 - self["alpha"]), 6),
        }


def command(call: Call, program: str, writers: Mapping[str, Callable[[Call], list[str]]]) -> str:
    if call.method not in writers:
        raise DidError(
            f"did writes no equivalent {program} command for {call.method}, only for "
            f"{', '.join(writers)}. The manual's translation table names the nearest commands."
        )
    try:
        made = re.search(r"\bdid_(weight|cohort)\b", str(call.spec))
        require(
            not made and "selection" not in call.note_kinds,
            "this fit came from a line whose if, in or derived variables it does not keep",
        )
        require(call["by"] is None, "by= has no counterpart; fit each subgroup on its own")
        if call.method == "att_gt":
            learners = dict.fromkeys(("outcome_learner", "propensity_learner", "folds"))
            is_numbered = call.has_numeric_unit or not call["panel"]
            require(is_numbered, f"{call.spec.unit} must first be recoded as numbers")
            call.require_defaults("its ATT(g,t)", baseline_outcome=False, **learners)
        require(call.has_numeric_time, f"{call.spec.time} must first be recoded as numbers")
        return "\n".join(writers[call.method](call))
    except DidError as reason:
        raise DidError(f"There is no equivalent {program} command: {reason}.") from None


def require(condition: bool, reason: str) -> None:
    if not condition:
        raise DidError(reason)


def column(term: str | None) -> str:
    name = plain_name(term or "")
    require(name is not None, f"{term or 'the treatment'} must first be made a column")
    return str(name)


def is_numeric(call: Call, name: str) -> bool:
    """Say whether a covariate entered as itself, alone or in a product, and not as dummies."""
    return any({name, quote(name)} & {own, *own.split(":")} for own in call.covariates)


def numeric_column(call: Call, term: str) -> str:
    require(is_numeric(call, name := column(term)), f"{term} must first be made dummies")
    return name
