"""What a regression keeps, to be solved again without each cluster."""

from did.engines.downdating import (
    Coefficients,
    DowndatedSums,
    Equation,
    ResidualMeans,
    SlotProducts,
    WithinProducts,
)
from did.engines.downdating.tally import Places

RECORDS = {
    "downdated_coefficients": Coefficients,
    "downdated_equation": Equation,
    "downdated_residual_means": ResidualMeans,
    "downdated_sums": DowndatedSums,
    "slot_products": SlotProducts,
    "strand_places": Places,
    "within_products": WithinProducts,
}
