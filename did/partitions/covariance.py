"""Add up a fit's covariance over the partitions."""

from __future__ import annotations

import zlib
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from did.data.panel import Panel
from did.engines import fitting
from did.engines.base import Fit, Method
from did.inference.estimates import Estimates, Sampling
from did.inference.estimation import OtherSampling
from did.inference.evidence import Offer
from did.inference.influence import (
    Influence,
    KnownCovariance,
    Mapped,
    Summed,
)
from did.numerics import across
from did.partitions.support import refusal

MAX_PARAMETERS = 2_000
MAX_CLUSTER_SUMS = 20_000_000


def fitted(method: Method, panel: Panel) -> Fit:
    """Fit one partition, with the sampling error of all of them."""
    if Offer.REFITS in method.variance.needs:  # all partitions get the clusters' sums, or refit
        if panel.clusters[0].is_unit:
            raise refusal(f"vcov={method.vcov!r} on single units", "Cluster on larger groups")
        return fitting.fitted(method, panel)
    n_draws = method.variance.draws
    if n_draws and panel.clusters[0].is_unit:  # only shared clusters may share their multipliers
        salt = zlib.crc32(str(panel.index.units[0]).encode())
        method = replace(method, seed=method.seed + salt)
    return fitting.fitted_on_partitions(method, panel, partial(summed, n_draws=n_draws))


def summed(fit: Fit, n_draws: int | None) -> Fit:
    """Replace the influence of this partition's units with the covariance of all."""
    clustering = fit.panel.clusters[0]
    n_clusters = None if clustering.is_unit else clustering.size
    # Tables may share one influence, which is then added up once.
    totals: dict[int, Influence] = {}

    def whole(sampling: Sampling, n_parameters: int) -> Sampling:
        key = id(sampling.influence)
        if key not in totals:
            totals[key] = _summed(sampling.influence, n_parameters, n_clusters, n_draws)
        return replace(sampling, influence=totals[key])

    def completed(estimates: Estimates | None) -> Estimates | None:
        if not estimates:
            return estimates
        return replace(estimates, sampling=whole(estimates.sampling, estimates.gradient.shape[0]))

    overall = completed(fit.overall)
    extras = {
        name: replace(table, estimates=completed(table.estimates))
        for name, table in fit.extras.items()
    }
    if fit.model is None:
        assert overall is not None
        return replace(fit, sampling=overall.sampling, overall=overall, extras=extras)
    sampling = whole(fit.sampling, fit.model.n_parameters)
    opinions = tuple(
        replace(opinion, sampling=whole(opinion.sampling, fit.model.n_parameters))
        for opinion in fit.second_opinions
        if isinstance(opinion, OtherSampling)
    )
    return replace(fit, sampling=sampling, overall=overall, extras=extras, second_opinions=opinions)


def _summed(
    influence: Influence, size: int, n_clusters: int | None, n_draws: int | None
) -> Influence:
    if isinstance(influence, KnownCovariance):
        return influence
    if isinstance(influence, Mapped):
        inner = _summed(influence.inner, influence.matrix.shape[0], n_clusters, n_draws)
        return replace(influence, inner=inner)
    if size > MAX_PARAMETERS:
        what = f"{size:,} parameters; the limit is {MAX_PARAMETERS:,}"
        raise refusal(what, "Use fewer or longer periods")
    identity = sparse.eye_array(size, format="csc")
    draws = None
    if n_draws:  # sums of multiplied scores, to which a partition without rows adds nothing
        draws = influence.draws(identity)
        draws = across.total(np.zeros((n_draws, size)) if draws is None else draws)
    if n_clusters is None:
        return KnownCovariance(across.total(influence.covariance(identity)), draws)
    if n_clusters * size > MAX_CLUSTER_SUMS:
        what = f"{n_clusters:,} clusters × {size:,} parameters; the limit is {MAX_CLUSTER_SUMS:,}"
        raise refusal(what, "Cluster on the unit or on larger groups")
    # A cluster may lie in several partitions, so its scores are added before they are squared.
    scores = influence.by_cluster(identity)
    sums = across.total(np.zeros((n_clusters, size)) if scores is None else scores)
    return Summed(sums, draws)
