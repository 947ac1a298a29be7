"""The checks' findings and their drawings."""

from did.report.check_plots import (
    plot_comparisons,
    plot_dose_response,
    plot_intervals,
    plot_shares,
    plot_weights,
)
from did.report.data_plots import plot_means, plot_rollout
from did.report.trend_plots import plot_balance, plot_null, plot_power, plot_sensitivity
from did.results.findings import Tested
from did.results.fixed_base import FittedStudy
from did.results.trends import PretrendPower, Sensitivity
from did.workflows.bacon import Bacon
from did.workflows.balance import Balance
from did.workflows.checklist import Checklist
from did.workflows.conditional import ConditionalPretest
from did.workflows.coverage import Coverage
from did.workflows.description import Description
from did.workflows.few_groups import FewGroups
from did.workflows.heterogeneity import Heterogeneity
from did.workflows.linearity import Linearity
from did.workflows.weights import TwfeWeights

RECORDS = {
    "bacon": Bacon,
    "balance": Balance,
    "checklist": Checklist,
    "conditional_pretest": ConditionalPretest,
    "coverage": Coverage,
    "description": Description,
    "few_groups": FewGroups,
    "fitted_study": FittedStudy,
    "heterogeneity": Heterogeneity,
    "linearity": Linearity,
    "plot_balance": plot_balance,
    "plot_comparisons": plot_comparisons,
    "plot_dose_response": plot_dose_response,
    "plot_intervals": plot_intervals,
    "plot_means": plot_means,
    "plot_null": plot_null,
    "plot_power": plot_power,
    "plot_rollout": plot_rollout,
    "plot_sensitivity": plot_sensitivity,
    "plot_shares": plot_shares,
    "plot_weights": plot_weights,
    "pretrend_power": PretrendPower,
    "sensitivity": Sensitivity,
    "tested": Tested,
    "twfe_weights": TwfeWeights,
}
