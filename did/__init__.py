"""Difference-in-differences from one formula.

>>> import did
>>> res = did.fit("l_homicide ~ post | sid + year", did.datasets.castle())
>>> round(res.att.estimate, 6)
0.110383
"""

from did import datasets, storage
from did.api import fit, method_function
from did.checks.bacon import BaconStudy
from did.checks.balance import BalanceStudy
from did.checks.conditional import ConditionalStudy
from did.checks.coverage import coverage
from did.checks.describe import DescribeStudy
from did.checks.few_groups import FewGroupsStudy
from did.checks.functional_form import FunctionalFormStudy
from did.checks.heterogeneity import HeterogeneityStudy
from did.checks.imputed_effects import ImputedEffects
from did.checks.linearity import LinearityStudy
from did.checks.study import study_function
from did.checks.weights import WeightsStudy
from did.data.files import read
from did.engines.att_gt import AttGt
from did.engines.att_gt.chained import Chained
from did.engines.att_gt.changes import ChangesInChanges
from did.engines.att_gt.triple import TripleDifference
from did.engines.doses import Had
from did.engines.imputation import Imputation, TwoStage
from did.engines.regressions import Stacked, SunAbraham, Twfe
from did.engines.regressions.etwfe import Etwfe
from did.engines.regressions.iv import Iv
from did.engines.regressions.lp_did import LpDid
from did.engines.switchers import DidL, DidM, LagEffects
from did.engines.synthetic import InteractiveFe, SyntheticControl, SyntheticDid
from did.errors import DidError, DidWarning, Note
from did.formula import Spec, parse
from did.inference.wald import JointTest
from did.interop import r
from did.interop.stata.session import stata
from did.results import Effects, Estimate, Result
from did.simulation import simulate
from did.workflows.checklist import checklist
from did.workflows.compare import compare
from did.workflows.table import table

__version__ = "0.1.0"

storage.install()

att_gt = method_function(AttGt)
imputation = method_function(Imputation)
two_stage = method_function(TwoStage)
sun_abraham = method_function(SunAbraham)
stacked = method_function(Stacked)
twfe = method_function(Twfe)
did_l = method_function(DidL)
lag_effects = method_function(LagEffects)
did_m = method_function(DidM)
triple_difference = method_function(TripleDifference)
changes_in_changes = method_function(ChangesInChanges)
had = method_function(Had)
etwfe = method_function(Etwfe)
lp_did = method_function(LpDid)
chained = method_function(Chained)
iv = method_function(Iv)
synthetic_control = method_function(SyntheticControl)
synthetic_did = method_function(SyntheticDid)
interactive_fe = method_function(InteractiveFe)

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

__all__ = [
    "DidError",
    "DidWarning",
    "Effects",
    "Estimate",
    "JointTest",
    "Note",
    "Result",
    "Spec",
    "att_gt",
    "bacon",
    "balance_test",
    "chained",
    "changes_in_changes",
    "checklist",
    "compare",
    "conditional_pretrend_test",
    "coverage",
    "datasets",
    "describe",
    "did_l",
    "did_m",
    "etwfe",
    "few_groups",
    "fit",
    "functional_form_test",
    "had",
    "heterogeneity",
    "imputation",
    "imputed_effects",
    "interactive_fe",
    "iv",
    "lag_effects",
    "linearity_test",
    "lp_did",
    "parse",
    "r",
    "read",
    "simulate",
    "stacked",
    "stata",
    "sun_abraham",
    "synthetic_control",
    "synthetic_did",
    "table",
    "triple_difference",
    "twfe",
    "twfe_weights",
    "two_stage",
]


def __dir__() -> list[str]:
    """Offer only the public names for completion."""
    return __all__
