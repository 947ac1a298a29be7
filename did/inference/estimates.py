"""Some estimates, each a smooth function of a fit's parameters, and their sampling error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from did.inference.bootstrap import robust_spread
from did.inference.influence import Influence, KnownCovariance, Moderation, StackedInfluence
from did.inference.inversions import Inversions
from did.numerics import Array, Matrix
from did.numerics.matrices import dense, indicator, ratio
from did.progress import track

# Up to this many estimates, the covariance matrix is built whole and serves every question.
MAX_JOINT = 2000
# A standard error this far below the size of the estimates is rounding error.
_NEGLIGIBLE = 1e-11
_MAX_ENTRIES, _MAX_PRODUCTS = 3e7, 2e10


@dataclass(frozen=True)
class Sampling:
    """A fit's covariance, and its reference distributions: t(df) and F(·, test_df), or normal.

    With ``adjusts_df``, each estimate has Bell and McCaffrey's degrees of freedom instead of df,
    or those of the moderated variance if it ``is_moderated``.
    ``bias`` is each parameter's estimated bias, where intervals and tests correct for one.
    One that ``can_lose_rows`` has no error for an estimate that needs some cluster to exist.
    A standard error below the ``resolution`` is withheld; resolution.py explains why.
    With ``parameter_df``, an estimate has the fewest degrees of freedom of those it is made from.
    ``inversions`` give p-values and intervals where there are no standard errors.
    """

    influence: Influence
    n_clusters: int | None
    df: float = np.inf
    test_df: float = np.inf
    adjusts_df: bool = False
    bias: Array | None = None
    is_moderated: bool = False
    can_lose_rows: bool = False
    resolution: float = 0.0
    parameter_df: Array | None = None
    inversions: Inversions | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """``values`` with their ``gradient``, parameters × values. NaN marks a missing estimate.

    ``floors`` gives each its own resolution, in place of the sampling's.
    """

    values: Array
    gradient: Matrix
    sampling: Sampling
    floors: Array | None = None

    @classmethod
    def of_parameters(cls, values: Array, n_parameters: int, sampling: Sampling) -> Estimates:
        """Wrap the first of a fit's parameters as they are."""
        parameter = np.where(np.isnan(values), -1, np.arange(len(values)))
        return cls(values, indicator(parameter, n_parameters).T, sampling)

    @classmethod
    def of_covariance(
        cls, values: Array, covariance: Array, n_clusters: int | None, df: float = np.inf
    ) -> Estimates:
        sampling = Sampling(KnownCovariance(covariance), n_clusters, df, df)
        return cls.of_parameters(values, len(values), sampling)

    def __len__(self) -> int:
        return len(self.values)

    def combine(self, weights: Matrix) -> Estimates:
        """Return weights′ × values, for fixed weights of values × combinations."""
        weights = sparse.csc_array(weights)
        gradient, floors = (self.gradient @ weights).tocsc(), abs(weights).T @ self.resolutions
        return Estimates(weights.T @ self.values, gradient, self.sampling, floors)

    def take(self, rows: Array) -> Estimates:
        floors = self.resolutions[rows]
        return Estimates(self.values[rows], self.gradient[:, rows], self.sampling, floors)

    def transformed(self, values: Array, slopes: Array) -> Estimates:
        """Return a smooth function of each estimate, given its values and its derivatives."""
        slopes = np.where(np.isfinite(values), slopes, 0)
        gradient = sparse.csc_array(self.gradient @ sparse.diags_array(slopes))
        gradient.eliminate_zeros()
        floors = self.resolutions * np.where(slopes == 0, 1, np.abs(slopes))
        return Estimates(values, gradient, self.sampling, floors)

    def blanked(self) -> Estimates:
        return Estimates(self.values * np.nan, self.gradient * 0.0, self.sampling)

    def followed_by(self, other: Estimates) -> Estimates:
        gradient = sparse.hstack([self.gradient, other.gradient], format="csc")
        floors = np.concatenate([self.resolutions, other.resolutions])
        values = np.concatenate([self.values, other.values])
        return Estimates(values, gradient, self.sampling, floors)

    @property
    def resolutions(self) -> Array:
        least = self.sampling.resolution
        return np.full(len(self), least) if self.floors is None else self.floors

    @cached_property
    def centres(self) -> Array:
        """What intervals, bands and tests are centred on."""
        bias = self.sampling.bias
        return self.values if bias is None else self.values - self.gradient.T @ bias

    @cached_property
    def covariance(self) -> Array:
        """The analytic covariance, also under the bootstrap."""
        if self.sampling.is_moderated:
            return self._moderation.covariance
        return self.sampling.influence.covariance(self.gradient)

    @cached_property
    def _moderation(self) -> Moderation:
        return self.sampling.influence.moderated(self.gradient)

    def covariance_of(self, rows: Array) -> Array:
        if len(self) <= MAX_JOINT:
            return self.covariance[np.ix_(rows, rows)]
        return self.take(rows).covariance

    @cached_property
    def draws(self) -> Array | None:
        return self.sampling.influence.draws(self.gradient)

    @cached_property
    def _variances(self) -> Array:
        if len(self) <= MAX_JOINT:
            return np.diag(self.covariance)
        if self.sampling.is_moderated:
            return self._moderation.variances
        return self.sampling.influence.variances(self.gradient)

    @property
    def _analytic_errors(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(self._variances, 0)))

    @property
    def has_negative_variance(self) -> Array:
        """Only a spatial or a refined covariance can give one that is more than rounding."""
        return np.asarray(self._variances < -((1e3 * self._least_errors) ** 2))

    @property
    def _least_errors(self) -> Array:
        return np.maximum(_NEGLIGIBLE * np.abs(self.values), self.resolutions)

    @cached_property
    def std_errors(self) -> Array:
        """NaN where there is no estimate, or no variation to measure its error by."""
        analytic, least = self._analytic_errors, self._least_errors
        errors = analytic if self.draws is None else robust_spread(self.draws)
        return np.where((analytic > least) & (errors > least), errors, np.nan)

    @property
    def is_exact(self) -> Array:
        """Mark the estimates whose only variation is rounding."""
        least = self._least_errors
        is_least = (self._analytic_errors <= least) & ~self.has_negative_variance
        return np.asarray((self.resolutions > 0) & np.isfinite(least) & is_least)

    @cached_property
    def df(self) -> Array:
        """Each estimate's degrees of freedom; adjusted ones are NaN without a standard error."""
        if (own := self.sampling.parameter_df) is not None:
            return ratio(
                1.0, dense(((self.gradient != 0) / own[:, None]).max(axis=0)).ravel(), np.inf
            )
        if not self.sampling.adjusts_df:
            return np.full(len(self), self.sampling.df)
        if self.sampling.is_moderated:
            return np.where(np.isnan(self.std_errors), np.nan, self._moderation.df)
        df, influence = np.full(len(self), np.nan), self.sampling.influence
        for at in track(np.flatnonzero(np.isfinite(self.std_errors)), "Degrees of freedom"):
            df[at] = bell_mccaffrey(*influence.working_covariance(self.gradient[:, [at]]))
        return df

    def joint_df(self) -> float:
        """The adjusted degrees of freedom of the covariance; NaN where they would cost too much."""
        working = self.sampling.influence.working_covariance
        n_clusters, _, width = working(self.gradient[:, :1])[1].shape
        entries = n_clusters * len(self) * width
        if entries > _MAX_ENTRIES or entries * len(self) * min(n_clusters, width) > _MAX_PRODUCTS:
            return np.nan
        return bell_mccaffrey(*working(self.gradient))

    def reported_covariance(self, rows: Array) -> Array:
        """The covariance that has ``std_errors``, bootstrapped or not, on its diagonal."""
        errors = np.nan_to_num(self.std_errors[rows])
        covariance = self.correlation_of(rows) * np.outer(errors, errors)
        return np.asarray(covariance)

    def correlation_of(self, rows: Array) -> Array:
        covariance = self.covariance_of(rows)
        scale = ratio(1.0, np.sqrt(np.maximum(np.diag(covariance), 0)))
        return covariance * np.outer(scale, scale)


def bell_mccaffrey(variances: Array, roots: Array) -> float:
    """Match a Wishart's mean and total variance to those of the estimated covariance.

    The arguments are those of ``Influence.working_covariance``. For one estimate this is Bell and
    McCaffrey's tr(P)² / tr(P²); for several, Pustejovsky and Tipton's (2018) extension.
    """
    n_clusters, size, width = roots.shape
    eigenvalues, vectors = np.linalg.eigh(variances.sum(axis=0))
    if eigenvalues[0] <= 0:
        return np.nan
    whiten = (vectors / np.sqrt(eigenvalues)).T
    variances, roots = whiten @ variances @ whiten.T, whiten @ roots

    def spread(blocks: Array) -> float:
        """Σ tr(C²) + tr(C)² over square blocks."""
        return float(
            np.einsum("gst,gts", blocks, blocks) + np.sum(np.einsum("gss->g", blocks) ** 2)
        )

    # Sum over all pairs of clusters, or over pairs of columns if those are fewer.
    if n_clusters <= width:
        pairs = sum(spread(root @ roots.transpose(0, 2, 1)) for root in roots)
    else:
        flat, pairs = roots.reshape(n_clusters, -1), 0.0
        for column in roots.T:
            block = (column @ flat).reshape(size, size, width)
            pairs += np.einsum("stb,tsb", block, block) + np.sum(block**2)
    total = spread(variances) + pairs - spread(roots @ roots.transpose(0, 2, 1))
    return size * (size + 1) / total


def stack(members: Sequence[Estimates], shares_clusters: bool) -> Estimates:
    """Join the estimates of fits on different subgroups."""
    if len(members) == 1:
        return members[0]
    samplings = [member.sampling for member in members]
    influence = StackedInfluence(
        tuple(sampling.influence for sampling in samplings),
        tuple(member.gradient.shape[0] for member in members),
        shares_clusters,
    )
    # The fewest degrees of freedom keep every subgroup's intervals valid.
    sampling = replace(min(samplings, key=lambda s: s.df), influence=influence, n_clusters=None)
    if sampling.bias is not None:
        sampling = replace(sampling, bias=np.concatenate([np.asarray(s.bias) for s in samplings]))
    gradient = sparse.csc_array(sparse.block_diag([member.gradient for member in members]))
    values = np.concatenate([member.values for member in members])
    floors = np.concatenate([member.resolutions for member in members])
    return Estimates(values, gradient, sampling, floors)
