"""The standard errors of Stata's regressions: vce(), robust and cluster(), read and written."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from did.engines.regressions.plain import Vcov
from did.errors import DidError
from did.interop.stata.dataset import Dataset
from did.interop.stata.syntax import expand, legal_name
from did.numerics.codes import crossed
from did.results.call import Call


@dataclass(frozen=True)
class Errors:
    vcov: Vcov = "iid"
    clusters: tuple[str, ...] = ()
    adjusts_df: bool = False

    def __str__(self) -> str:
        words = {"iid": "homoskedastic", "robust": "robust"}.get(self.vcov, self.vcov.upper())
        if self.clusters:
            words += f", clustered by {' and '.join(self.clusters)}"
        if self.adjusts_df:
            words += ", with Bell-McCaffrey degrees of freedom"
        return words


def vce(data: Dataset, text: str) -> Errors:
    if text.strip() == "hc3":
        return Errors("hc3")
    first, _, suboption = (part.strip() for part in text.partition(","))
    word, _, names = first.partition(" ")
    kind = expand(word, ("Robust", "CLuster", "hc2", "ols", "UNadjusted", "conventional"))
    clusters = _clusters(data, names)
    if kind == "hc2" and suboption in ("", "dfadjust") and len(clusters) < 2:
        return Errors("hc2", clusters, adjusts_df=bool(suboption))
    if kind is None or suboption or (kind == "CLuster") != bool(clusters) or kind == "hc2":
        raise DidError(
            f"{text} is not supported; use robust, cluster x, hc3, or hc2 [x][, dfadjust]"
        )
    return Errors("robust" if kind in ("Robust", "CLuster") else "iid", clusters)


def _clusters(data: Dataset, text: str) -> tuple[str, ...]:
    """Read the variables. For a#b, as reghdfe takes it, make one that numbers the pairs."""
    text = re.sub(r"\bi\.", "", text)
    if "#" not in text:
        return tuple(data.varlist(text))
    for way in filter(lambda way: "#" in way, text.split()):
        names = [data.variable(name) for name in way.split("#")]
        is_known = np.all([data[name].notna() for name in names], axis=0)
        data[way] = np.where(is_known, crossed(*map(data.order_of, names)), np.nan)
    return tuple(way if "#" in way else data.variable(way) for way in text.split())


def cluster(data: Dataset, text: str) -> Errors:
    return Errors("robust", _clusters(data, text))


def errors_of(options: dict[str, Any], weight: str | None) -> Errors:
    if "vce" in options and options.keys() & {"cluster", "robust"}:
        raise DidError("Give vce(), or robust and cluster(), but not both.")
    is_robust = "robust" in options or weight == "pweight"
    errors: Errors = options.get("vce") or options.get("cluster") or Errors()
    if len(errors.clusters) > 2:
        raise DidError("Standard errors can be clustered on at most two variables.")
    if errors.vcov in ("hc2", "hc3") and weight:
        raise DidError(
            f"vce({errors.vcov}) is not supported with weights, on which programs differ."
        )
    return Errors("robust") if is_robust and errors.vcov == "iid" else errors


def written_vce(call: Call) -> str | None:
    clusters = [legal_name(name) for name in call.clusters]
    if call.vcov == "hc2":
        return " ".join(["hc2", *clusters]) + ", dfadjust"
    if clusters:
        return " ".join(["cluster", *clusters])
    return None if call.vcov == "iid" else "robust"
