"""Which fits can be made partition by partition.

Only code that reduces over units through ``numerics.across`` is right there, so whatever a method
does not declare in its traits is refused.
"""

from __future__ import annotations

from dataclasses import fields

from did.engines import METHODS
from did.engines.base import Method, Undecided
from did.errors import DidError
from did.formula import Spec

_SHARED_OPTIONS: tuple[str, ...] = ("cohort", "never", "weights", "cluster", "event_time")
_SHARED_OPTIONS += ("by", "bootstrap", "multiplier", "alpha", "seed", "progress")


def supported_methods() -> list[str]:
    return [name for name, engine in METHODS.items() if engine.traits.on_partitions is not None]


def require_supported(method: Method, spec: Spec) -> None:
    if not isinstance(method, Undecided) and method.traits.on_partitions is None:
        raise refusal(f"method={method.name!r}", f"Choose from {', '.join(supported_methods())}")
    allowed = (*_SHARED_OPTIONS, *(method.traits.on_partitions or ()))
    for option in fields(method):
        value = getattr(method, option.name)
        if option.name == "vcov":
            is_supported = method.variance.on_partitions
        else:
            is_supported = option.name in allowed or value == option.default
        if not is_supported:
            raise refusal(f"{option.name}={value!r}")
    require_whole_units(spec)


def require_whole_units(spec: Spec) -> None:
    if spec.unit == spec.option("cohort"):
        raise refusal("the cohort as the unit", "Name the column of units")
    for term in spec.fixed_effects:
        if spec.unit in term.columns and len(term.columns) > 1:
            raise refusal(f"the fixed effect {term}, which has levels for each unit")


def refusal(what: str, remedy: str = "Leave it out") -> DidError:
    return DidError(
        f"A fit on Parquet or Spark cannot use {what}. {remedy}, or bring the data into memory "
        "with pd.read_parquet(path) or frame.toPandas()."
    )
