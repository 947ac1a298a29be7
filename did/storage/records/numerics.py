"""What a fit with fixed effects keeps of their solution."""

from did.numerics.fixed_effects import CoefficientLoading, Solution
from did.numerics.semidefinite import Direct, Iterative

RECORDS = {
    "coefficient_loading": CoefficientLoading,
    "direct_solver": Direct,
    "fixed_effects_solution": Solution,
    "iterative_solver": Iterative,
}
