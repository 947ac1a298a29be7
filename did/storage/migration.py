"""Open what earlier versions stored.

Release 0.1.0 pickled its classes by their paths. Its pickles count as version 0 of the format:
each old path answers with something that turns the old attributes into a record. A record of any
version then passes through the upgrades since, and is built as today's object.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any

from did.storage.fields import Record, build
from did.storage.records import CACHES

VERSION = 1

Upgrade = Callable[[dict[str, Any]], Any]
_UPGRADES: dict[tuple[str, int], Upgrade] = {}


def upgrade(name: str, version: int) -> Callable[[Upgrade], Upgrade]:
    """Register how a record of this version becomes one of the next.

    The function takes the record's fields, whose values are today's objects already. It returns a
    ``Record``, under this name or another, or else the value that takes the record's place::

        @upgrade("summed_influence", version=0)
        def _rename_root(fields: dict[str, Any]) -> Record:
            return Record("summed_influence", {"rows": fields["root"]})
    """

    def register(function: Upgrade) -> Upgrade:
        assert (name, version) not in _UPGRADES, f"{name} has an upgrade already"
        _UPGRADES[name, version] = function
        return function

    return register


def upgraded(record: Record, version: int) -> Any:
    """Return today's object for a record of this version."""
    for step in range(version, VERSION):
        if (record.name, step) in _UPGRADES:
            record = _UPGRADES[record.name, step](record.fields)
            if not isinstance(record, Record):
                return record
    return build(record)


# Upgrades of results and inference


# Upgrades of att_gt


# Upgrades of the regressions and their numerics


# Upgrades of the switchers


# Upgrades of the checks


# Upgrades of Stata's and R's commands


@upgrade("call", version=0)
def _separate_the_request(fields: dict[str, Any]) -> Record:
    """What a command was asked to show used to lie among the fit's options."""
    options = dict(fields["options"])
    request = {
        "kind": options.pop("shown", None),
        "pointwise": options.pop("pointwise", False),
        "factor": options.pop("label", None),
        "labels": options.pop("labels", {}),
    }
    changes = {"options": options, "request": build(Record("request", request))}
    return Record("call", fields | changes)


# What 0.1.0 wrote. These three tables are history, so they never change.

PATHS = {
    "did.engines.att_gt.adjusted": {"AdjustedInfluence": "adjusted_influence"},
    "did.engines.att_gt.learners": {"CrossFitted": "cross_fitted"},
    "did.engines.att_gt.observations": {
        "Comparison": "group_time_comparison",
        "Observations": "observations",
    },
    "did.engines.att_gt.two_by_two": {"Slopes": "two_by_two_slopes", "TwoByTwo": "two_by_two"},
    "did.engines.base": {"Table": "method_table"},
    "did.engines.regressions.hc2": {"Hc2": "hc2_influence"},
    "did.engines.switchers.columns": {"Columns": "switcher_columns"},
    "did.engines.switchers.comparison": {"Roles": "switcher_roles", "Span": "switcher_span"},
    "did.engines.switchers.contrasts": {"_Influence": "switcher_influence"},
    "did.engines.switchers.covariates": {"Adjustment": "switcher_adjustment"},
    "did.engines.switchers.paths": {"Paths": "switcher_paths"},
    "did.errors": {"Note": "note"},
    "did.formula.spec": {"FixedEffect": "fixed_effect", "Spec": "spec"},
    "did.inference.bootstrap": {"Bootstrap": "bootstrap"},
    "did.inference.cells": {"CellModel": "cell_model", "Cells": "cells"},
    "did.inference.estimates": {"Estimates": "estimates", "Sampling": "sampling"},
    "did.inference.influence": {
        "FactoredInfluence": "factored_influence",
        "GramBlock": "gram_block",
        "KnownCovariance": "known_covariance",
        "Link": "link",
        "Loading": "loading",
        "Mapped": "mapped_influence",
        "Scores": "scores",
        "StackedInfluence": "stacked_influence",
        "Summed": "summed_influence",
    },
    "did.inference.wald": {"JointTest": "joint_test"},
    "did.numerics.fixed_effects": {
        "CoefficientLoading": "coefficient_loading",
        "Solution": "fixed_effects_solution",
    },
    "did.numerics.semidefinite": {"Direct": "direct_solver", "Iterative": "iterative_solver"},
    "did.report.check_plots": {
        "plot_comparisons": "plot_comparisons",
        "plot_dose_response": "plot_dose_response",
        "plot_intervals": "plot_intervals",
        "plot_shares": "plot_shares",
        "plot_weights": "plot_weights",
    },
    "did.report.commands.call": {"Call": "call"},
    "did.report.data_plots": {"plot_means": "plot_means", "plot_rollout": "plot_rollout"},
    "did.report.page": {"Page": "page", "Section": "section"},
    "did.report.plots": {"Wording": "wording", "plot_estimates": "plot_estimates"},
    "did.report.publication": {"Entry": "table_entry", "Layout": "table_layout"},
    "did.report.trend_plots": {
        "plot_balance": "plot_balance",
        "plot_null": "plot_null",
        "plot_power": "plot_power",
        "plot_sensitivity": "plot_sensitivity",
    },
    "did.results.context": {"Context": "context"},
    "did.results.effects": {"Effects": "effects", "Rows": "rows"},
    "did.results.estimate": {"Estimate": "estimate"},
    "did.results.findings": {"Tested": "tested"},
    "did.results.fixed_base": {"FittedStudy": "fitted_study"},
    "did.results.regression": {"Regression": "regression"},
    "did.results.requested": {"_Narrowed": "narrowed_result"},
    "did.results.result": {"Result": "result", "_Member": "estimation"},
    "did.results.trends": {"PretrendPower": "pretrend_power", "Sensitivity": "sensitivity"},
    "did.workflows.bacon": {"Bacon": "bacon"},
    "did.workflows.balance": {"Balance": "balance"},
    "did.workflows.checklist": {"Checklist": "checklist"},
    "did.workflows.comparison": {"Comparison": "comparison"},
    "did.workflows.conditional": {"ConditionalPretest": "conditional_pretest"},
    "did.workflows.coverage": {"Coverage": "coverage"},
    "did.workflows.description": {"Description": "description"},
    "did.workflows.few_groups": {"FewGroups": "few_groups"},
    "did.workflows.heterogeneity": {"Heterogeneity": "heterogeneity"},
    "did.workflows.linearity": {"Linearity": "linearity"},
    "did.workflows.table": {"PublicationTable": "publication_table"},
    "did.workflows.weights": {"TwfeWeights": "twfe_weights"},
}
TUPLE_FIELDS = {
    "group_time_comparison": ("cells", "cohort", "controls", "periods", "bases"),
    "switcher_span": ("horizon", "end", "start"),
    "table_entry": ("text", "stars", "is_number"),
}
_EFFECTS_CACHES = ("_columns", "_estimated", "critical_value")
_CACHED = {
    "effects": _EFFECTS_CACHES,
    "estimates": ("centres", "covariance", "df", "draws", "std_errors"),
    "regression": _EFFECTS_CACHES,
    "switcher_roles": ("_by_period", "independent"),
}

# The record that each class or function at an old path stands for.
_OLD_NAMES: dict[Any, str] = {}


def answer_to_old_paths() -> None:
    """Make each path of 0.1.0 lead somewhere, since ``pickle.load`` looks nowhere else."""
    for path, names in PATHS.items():
        module = _module(path)
        for attribute, name in names.items():
            if attribute not in vars(module):
                base = tuple if name in TUPLE_FIELDS else object
                setattr(module, attribute, _stand_in(path, attribute, base))
            occupant = vars(module)[attribute]
            _OLD_NAMES[occupant] = name
            if isinstance(occupant, type) and name not in TUPLE_FIELDS:
                _intercept(occupant)


def _module(path: str) -> ModuleType:
    """Import a module, or leave an empty one in its place."""
    if path not in sys.modules:
        _module(path.rpartition(".")[0])
        try:
            importlib.import_module(path)
        except ModuleNotFoundError as error:
            if error.name != path:
                raise
            sys.modules[path] = module_from_spec(ModuleSpec(path, None, is_package=True))
    return sys.modules[path]


def _stand_in(path: str, attribute: str, base: type) -> type:
    members: dict[str, Any] = {"__module__": path}
    if base is tuple:
        members["__new__"] = lambda kind, *items: tuple.__new__(kind, items)
    return type(attribute, (base,), members)


def _intercept(kind: Any) -> None:
    kind.__getstate__, kind.__setstate__ = _get_state, _set_state


def _get_state(instance: Any) -> tuple[dict[str, Any]]:
    """Mark the attributes of an object without a record, such as a user's subclass, as today's."""
    return (vars(instance),)


def _set_state(instance: Any, state: Any) -> None:
    """Turn the empty object that ``pickle`` has made into today's."""
    if isinstance(state, tuple) or type(instance) not in _OLD_NAMES:
        vars(instance).update(state[0] if isinstance(state, tuple) else state)
        return
    name = _OLD_NAMES[type(instance)]
    stale = CACHES.union(_CACHED.get(name, ()))
    fields = {key: _converted(value) for key, value in state.items() if key not in stale}
    value = upgraded(Record(name, fields), version=0)
    try:
        object.__setattr__(instance, "__class__", type(value))
    except TypeError:
        object.__setattr__(instance, "__class__", _Replaced)
        instance.value = value
    else:
        vars(instance).update(vars(value))


class _Replaced:
    """An old object that cannot become its successor in place, such as one that is now a tuple."""

    value: Any


def _converted(value: Any) -> Any:
    """Replace what could not change in place: named tuples, drawings and replaced objects."""
    kind = type(value)
    if kind is _Replaced:
        return value.value
    if kind in (tuple, list):
        return kind(map(_converted, value))
    if kind is dict:
        return {_converted(key): _converted(item) for key, item in value.items()}
    if kind is partial and value.func in _OLD_NAMES:
        fields = {"args": value.args, "keywords": value.keywords}
        return upgraded(Record(_OLD_NAMES[value.func], _converted(fields)), version=0)
    name = _OLD_NAMES.get(kind)
    if name in TUPLE_FIELDS:
        # A tuple that is still at its old path may have gained fields with defaults.
        fields = dict(zip(TUPLE_FIELDS[name], map(_converted, value), strict=False))
        return upgraded(Record(name, fields), version=0)
    return value
