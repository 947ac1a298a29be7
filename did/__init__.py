"""Difference-in-differences from one formula.

>>> import did
>>> res = did.fit("l_homicide ~ post | sid + year", did.datasets.castle())
>>> round(res.att.estimate, 6)
0.110383
"""

import importlib
from typing import TYPE_CHECKING, Any

from did import storage
from did.api import fit, method_function
from did.data.files import read
from did.engines import METHODS
from did.errors import DidError, DidWarning, Note
from did.formula import Spec, parse
from did.importing import imported, on_import
from did.inference.wald import JointTest
from did.results import Effects, Estimate, Result

__version__ = "0.1.0"

# These names are imported when they are first used, so that a fit waits only for its own code.
_METHODS = {
    "att_gt": "did.engines.att_gt:AttGt",
    "imputation": "did.engines.imputation:Imputation",
    "two_stage": "did.engines.imputation:TwoStage",
    "sun_abraham": "did.engines.regressions:SunAbraham",
    "stacked": "did.engines.regressions:Stacked",
    "twfe": "did.engines.regressions:Twfe",
    "two_by_two": "did.engines.regressions.two_by_two:TwoByTwoRegression",
    "did_l": "did.engines.switchers:DidL",
    "lag_effects": "did.engines.switchers:LagEffects",
    "did_m": "did.engines.switchers:DidM",
    "triple_difference": "did.engines.att_gt.triple:TripleDifference",
    "changes_in_changes": "did.engines.att_gt.changes:ChangesInChanges",
    "had": "did.engines.doses:Had",
    "dose_response": "did.engines.doses.dose_response:DoseResponse",
    "random_timing": "did.engines.random_timing:RandomTiming",
    "etwfe": "did.engines.regressions.etwfe:Etwfe",
    "lp_did": "did.engines.regressions.lp_did:LpDid",
    "chained": "did.engines.att_gt.chained:Chained",
    "iv": "did.engines.regressions.iv:Iv",
    "synthetic_control": "did.engines.synthetic:SyntheticControl",
    "synthetic_did": "did.engines.synthetic:SyntheticDid",
    "interactive_fe": "did.engines.synthetic:InteractiveFe",
    "matrix_completion": "did.engines.synthetic:MatrixCompletion",
}
_STUDIES = {
    "bacon": "did.checks.bacon:BaconStudy",
    "balance_test": "did.checks.balance:BalanceStudy",
    "carryover_test": "did.checks.carryover:CarryoverStudy",
    "effect_curve": "did.checks.effect_curve:EffectCurveStudy",
    "overlap": "did.checks.overlap:OverlapStudy",
    "conditional_pretrend_test": "did.checks.conditional:ConditionalStudy",
    "describe": "did.checks.describe:DescribeStudy",
    "few_groups": "did.checks.few_groups:FewGroupsStudy",
    "functional_form_test": "did.checks.functional_form:FunctionalFormStudy",
    "heterogeneity": "did.checks.heterogeneity:HeterogeneityStudy",
    "imputed_effects": "did.checks.imputed_effects:ImputedEffects",
    "linearity_test": "did.checks.linearity:LinearityStudy",
    "twfe_weights": "did.checks.weights:WeightsStudy",
}
_FUNCTIONS = {
    "checklist": "did.workflows.checklist:checklist",
    "compare": "did.workflows.compare:compare",
    "coverage": "did.checks.coverage:coverage",
    "plot": "did.workflows.plot:plot",
    "power": "did.checks.power:power",
    "simulate": "did.simulation:simulate",
    "stata": "did.interop.stata.session:stata",
    "table": "did.workflows.table:table",
}
_MODULES = {"datasets": "did.datasets", "r": "did.interop.r"}
# What other packages call things.
_HABITS = {
    'did.twfe("y ~ d | id + year", data)': ("feols", "reghdfe", "PanelOLS"),
    'did.fit("y ~ treat*post", data)': ("ols", "OLS", "lm", "DifferenceInDifferences"),
    'did.att_gt("y ~ d | id + year", data)': ("csdid", "CallawaySantAnna", "ATTgt"),
    'did.two_stage("y ~ d | id + year", data)': ("did2s",),
    'did.imputation("y ~ d | id + year", data)': ("did_imputation",),
    'did.did_l("y ~ d | id + year", data)': ("did_multiplegt_dyn",),
    'did.fit("y ~ sunab(g, year) | id + year", data)': ("sunab",),
    'res.aggregate("event")': ("aggte", "event_study"),
    "did.plot(res)": ("iplot", "ggdid", "coefplot"),
    "did.table([res])": ("etable", "esttab", "summary_col", "stargazer"),
}

__all__ = ["DidError", "DidWarning", "Effects", "Estimate", "JointTest", "Note", "Result", "Spec"]
__all__ += ["fit", "parse", "read"]
__all__ = sorted([*__all__, *_METHODS, *_STUDIES, *_FUNCTIONS, *_MODULES])

for _name, _path in _METHODS.items():
    METHODS[_name] = _path
storage.install()
on_import(
    "maketables.extractors", lambda module: imported("did.interop.maketables:register")(module)
)


def __getattr__(name: str) -> Any:
    member: Any
    if name in _METHODS:
        member = method_function(METHODS[name])
    elif name in _STUDIES:
        member = imported("did.checks.study:study_function")(imported(_STUDIES[name]))
    elif name in _FUNCTIONS:
        member = imported(_FUNCTIONS[name])
    elif name in _MODULES:
        member = importlib.import_module(_MODULES[name])
    else:
        ours = next((f" Write {line}." for line, names in _HABITS.items() if name in names), "")
        raise AttributeError(f"module 'did' has no attribute {name!r}.{ours}")
    return globals().setdefault(name, member)


def __dir__() -> list[str]:
    """Offer only the public names for completion."""
    return __all__


if TYPE_CHECKING:  # the same for editors and type checkers
    from did import datasets as datasets
    from did.checks.bacon import BaconStudy
    from did.checks.balance import BalanceStudy
    from did.checks.carryover import CarryoverStudy
    from did.checks.conditional import ConditionalStudy
    from did.checks.coverage import coverage as coverage
    from did.checks.describe import DescribeStudy
    from did.checks.effect_curve import EffectCurveStudy
    from did.checks.few_groups import FewGroupsStudy
    from did.checks.functional_form import FunctionalFormStudy
    from did.checks.heterogeneity import HeterogeneityStudy
    from did.checks.imputed_effects import ImputedEffects
    from did.checks.linearity import LinearityStudy
    from did.checks.overlap import OverlapStudy
    from did.checks.power import power as power
    from did.checks.study import study_function
    from did.checks.weights import WeightsStudy
    from did.engines.att_gt import AttGt
    from did.engines.att_gt.chained import Chained
    from did.engines.att_gt.changes import ChangesInChanges
    from did.engines.att_gt.triple import TripleDifference
    from did.engines.doses import Had
    from did.engines.doses.dose_response import DoseResponse
    from did.engines.imputation import Imputation, TwoStage
    from did.engines.random_timing import RandomTiming
    from did.engines.regressions import Stacked, SunAbraham, Twfe
    from did.engines.regressions.etwfe import Etwfe
    from did.engines.regressions.iv import Iv
    from did.engines.regressions.lp_did import LpDid
    from did.engines.regressions.two_by_two import TwoByTwoRegression
    from did.engines.switchers import DidL, DidM, LagEffects
    from did.engines.synthetic import (
        InteractiveFe,
        MatrixCompletion,
        SyntheticControl,
        SyntheticDid,
    )
    from did.interop import r as r
    from did.interop.stata.session import stata as stata
    from did.simulation import simulate as simulate
    from did.workflows.checklist import checklist as checklist
    from did.workflows.compare import compare as compare
    from did.workflows.plot import plot as plot
    from did.workflows.table import table as table

    att_gt = method_function(AttGt)
    imputation = method_function(Imputation)
    two_stage = method_function(TwoStage)
    sun_abraham = method_function(SunAbraham)
    stacked = method_function(Stacked)
    twfe = method_function(Twfe)
    two_by_two = method_function(TwoByTwoRegression)
    did_l = method_function(DidL)
    lag_effects = method_function(LagEffects)
    did_m = method_function(DidM)
    triple_difference = method_function(TripleDifference)
    changes_in_changes = method_function(ChangesInChanges)
    had = method_function(Had)
    dose_response = method_function(DoseResponse)
    random_timing = method_function(RandomTiming)
    etwfe = method_function(Etwfe)
    lp_did = method_function(LpDid)
    chained = method_function(Chained)
    iv = method_function(Iv)
    synthetic_control = method_function(SyntheticControl)
    synthetic_did = method_function(SyntheticDid)
    interactive_fe = method_function(InteractiveFe)
    matrix_completion = method_function(MatrixCompletion)
    bacon = study_function(BaconStudy)
    balance_test = study_function(BalanceStudy)
    conditional_pretrend_test = study_function(ConditionalStudy)
    describe = study_function(DescribeStudy)
    few_groups = study_function(FewGroupsStudy)
    functional_form_test = study_function(FunctionalFormStudy)
    heterogeneity = study_function(HeterogeneityStudy)
    imputed_effects = study_function(ImputedEffects)
    linearity_test = study_function(LinearityStudy)
    twfe_weights = study_function(WeightsStudy)
    carryover_test = study_function(CarryoverStudy)
    effect_curve = study_function(EffectCurveStudy)
    overlap = study_function(OverlapStudy)
