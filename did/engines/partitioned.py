"""Which fits can be made partition by partition, and how their covariance is added up."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
from scipy import sparse

from did.data.partitions.inputs import refusal
from did.engines.base import Fit, Method, Undecided
from did.formula import Spec
from did.inference.estimates import Estimates, Sampling
from did.inference.influence import (
    Influence,
    KnownCovariance,
    Mapped,
    Summed,
)
from did.numerics import across

MAX_PARAMETERS = 2_000
MAX_CLUSTER_SUMS = 20_000_000

# Only code that reduces over units through ``across`` is right on partitions, so whatever is not
# listed here is refused.
_SHARED = "cohort never weights cluster alpha seed progress"
OPTIONS = {
    "att_gt": "control base anticipation unbalanced estimator sizes baseline_outcome",
    "imputation": "anticipation placebos",
    "two_stage": "anticipation first_stage",
    "twfe": "reference bin small_sample vcov",
    "did_l": "effects placebos normalized same_switchers base vcov discount lags paths switchers "
    "control crossing missing_treatment",
}


def require_supported(method: Method, spec: Spec) -> None:
    name = None if isinstance(method, Undecided) else method.name
    if name and name not in OPTIONS:
        raise refusal(f"method={name!r}", f"Choose from {', '.join(OPTIONS)}")
    allowed = f"{_SHARED} {OPTIONS.get(name or '', '')}".split()
    for option in fields(method):
        value = getattr(method, option.name)
        needs_rows = option.name == "vcov" and value in ("hetero", "hc2", "bootstrap")
        if needs_rows or (option.name not in allowed and value != option.default):
            raise refusal(f"{option.name}={value!r}")
    if spec.unit == method.cohort:
        raise refusal("the cohort as the unit", "Name the column of units")
    for term in spec.fixed_effects:
        if spec.unit in term.columns and len(term.columns) > 1:
            raise refusal(f"the fixed effect {term}, which has levels for each unit")


def summed(fit: Fit) -> Fit:
    """Replace the influence of this partition's units with the covariance of all."""
    way = fit.panel.clusters[0]
    done: dict[int, Influence] = {}

    def whole(sampling: Sampling, size: int) -> Sampling:
        if (key := id(sampling.influence)) not in done:
            done[key] = _summed(sampling.influence, size, None if way.is_unit else way.size)
        return replace(sampling, influence=done[key])

    def of(own: Estimates | None) -> Estimates | None:
        return own and replace(own, sampling=whole(own.sampling, own.gradient.shape[0]))

    overall = of(fit.overall)
    extras = {name: replace(t, estimates=of(t.estimates)) for name, t in fit.extras.items()}
    if fit.model is None:
        assert overall is not None
        return replace(fit, sampling=overall.sampling, overall=overall, extras=extras)
    sampling = whole(fit.sampling, fit.model.n_parameters)
    return replace(fit, sampling=sampling, overall=overall, extras=extras)


def _summed(influence: Influence, size: int, n_clusters: int | None) -> Influence:
    if isinstance(influence, KnownCovariance):
        return influence
    if isinstance(influence, Mapped):
        inner = _summed(influence.inner, influence.matrix.shape[0], n_clusters)
        return replace(influence, inner=inner)
    if size > MAX_PARAMETERS:
        what = f"{size:,} parameters; the limit is {MAX_PARAMETERS:,}"
        raise refusal(what, "Use fewer or longer periods")
    every = sparse.eye_array(size, format="csc")
    if n_clusters is None:
        return KnownCovariance(across.total(influence.covariance(every)))
    if n_clusters * size > MAX_CLUSTER_SUMS:
        what = f"{n_clusters:,} clusters × {size:,} parameters; the limit is {MAX_CLUSTER_SUMS:,}"
        raise refusal(what, "Cluster on the unit or on larger groups")
    # A cluster may lie in several partitions, so its scores are added before they are squared.
    own = influence.by_cluster(every)
    sums = across.total(np.zeros((n_clusters, size)) if own is None else own)
    return Summed(sums)
