"""Make each path in a pickle of 0.1.0 lead somewhere, since ``pickle.load`` looks nowhere else.

The two tables are history, so they never change.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any

from did.importing import imported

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
MODULES = {*PATHS, *(path.rpartition(".")[0] for path in PATHS)}

# The record that each class or function at an old path stands for.
OLD_NAMES: dict[Any, str] = {}


def answer_in(module: ModuleType) -> None:
    """Give a module the names that it had, and let those turn old attributes into records."""
    for attribute, name in PATHS.get(module.__name__, {}).items():
        if attribute not in vars(module):
            base = tuple if name in TUPLE_FIELDS else object
            setattr(module, attribute, _stand_in(module.__name__, attribute, base))
        occupant = vars(module)[attribute]
        OLD_NAMES[occupant] = name
        if isinstance(occupant, type) and name not in TUPLE_FIELDS:
            _intercept(occupant)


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
    if isinstance(state, tuple) or type(instance) not in OLD_NAMES:
        vars(instance).update(state[0] if isinstance(state, tuple) else state)
    else:
        imported("did.storage.migration:renew")(instance, state)
