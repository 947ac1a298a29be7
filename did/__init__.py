"""Difference-in-differences from one formula.

>>> import did
>>> res = did.fit("l_homicide ~ post | sid + year", did.datasets.castle())
>>> round(res.att.estimate, 6)
0.110383
"""

from did import datasets, engines, storage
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

att_gt = method_function(engines.AttGt)
imputation = method_function(engines.Imputation)
two_stage = method_function(engines.TwoStage)
sun_abraham = method_function(engines.SunAbraham)
stacked = method_function(engines.Stacked)
twfe = method_function(engines.Twfe)
did_l = method_function(engines.DidL)
lag_effects = method_function(engines.LagEffects)
did_m = method_function(engines.DidM)
etwfe = method_function(engines.Etwfe)
lp_did = method_function(engines.LpDid)
chained = method_function(engines.Chained)
iv = method_function(engines.Iv)
had = method_function(engines.Had)
triple_difference = method_function(engines.TripleDifference)
changes_in_changes = method_function(engines.ChangesInChanges)
synthetic_control = method_function(engines.SyntheticControl)
synthetic_did = method_function(engines.SyntheticDid)
interactive_fe = method_function(engines.InteractiveFe)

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
