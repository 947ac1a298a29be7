"""Imputation (Borusyak, Jaravel and Spiess, 2024) and two-stage DID (Gardner, 2021).

Both fit Y = α_i + γ_t + X′β on the untreated rows and average r = Y − Ŷ over treated ones, so
their estimates are equal. They differ in the variance, which centres r on its cell's mean and
holds the cells' sizes fixed in the first, and counts their sampling error in the second; and in
the leads, which come from a separate regression in the first and are means of r in the second.
"""

from did.engines.imputation.imputation import Imputation
from did.engines.imputation.two_stage import TwoStage

__all__ = ["Imputation", "TwoStage"]
