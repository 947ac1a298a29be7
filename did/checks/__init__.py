"""Checks of a study. Each is one module or folder, with its numbers, call, object and plot."""

# These have no function of their own: importing them plugs them into ``Effects``.
from did.checks import pretrend_power, sensitivity

__all__ = ["pretrend_power", "sensitivity"]
