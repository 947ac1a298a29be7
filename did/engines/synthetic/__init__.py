"""Estimators for a factor model of the untreated outcome (section 4.2 of the textbook)."""

from did.engines.synthetic.interactive_fe import InteractiveFe
from did.engines.synthetic.matrix_completion import MatrixCompletion
from did.engines.synthetic.synthetic_control import SyntheticControl
from did.engines.synthetic.synthetic_did import SyntheticDid

__all__ = ["InteractiveFe", "MatrixCompletion", "SyntheticControl", "SyntheticDid"]
