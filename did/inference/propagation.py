"""How the working model's noise reaches a linear estimate and its deletions.

With features Z = Σ_g Z_g of covariance V = Σ_g V_g, deleting cluster g changes the estimate by
d_g = δ_g′Z − c_g′Z_g, where c_g is the loading without it and δ_g = c_g − c. So the deletions have
covariance M = δVδ′ − δO′ − Oδ′ + diag(c_g′V_g c_g), where row g of O is V_g c_g.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from did.inference.sums import ClusterSums
from did.inference.working_model import StrandPaths, WorkingModel
from did.numerics import Array, Matrix
from did.numerics.matrices import dense, indicator, ratio

_ROUNDING = 1e-9  # of a weight on a mean outcome


@dataclass(frozen=True)
class Propagation:
    sums: ClusterSums
    paths: StrandPaths

    @cached_property
    def model(self) -> WorkingModel:
        return WorkingModel.of(self.paths)

    @cached_property
    def _exposure(self) -> Matrix:
        return sparse.csr_array(self.sums.exposure())

    @property
    def n_features(self) -> int:
        return int(self._exposure.shape[1])

    @cached_property
    def _exposure_by_cluster(self) -> Matrix:
        """The exposure with a separate column for each cluster's own features."""
        entries = self._exposure.tocoo()
        cluster = self.paths.cluster[entries.row // len(self.paths.times)].astype(np.int64)
        shape = entries.shape[0], (int(self.paths.cluster.max()) + 1) * self.n_features
        columns = cluster * self.n_features + entries.col
        return sparse.csr_array((entries.data, columns, self._exposure.indptr), shape=shape)

    def _times_covariance(self, on_paths: Array) -> Array:
        """Multiply strands × periods × anything by each strand's s_j Σ."""
        root = self.model.root
        return np.asarray(root @ (root.T @ on_paths) * self.model.scale[:, None, None])

    @cached_property
    def _feature_covariance(self) -> Array:
        n_periods, total = len(self.paths.times), np.zeros((self.n_features,) * 2)
        root, scale = self.model.root, np.sqrt(self.model.scale)
        step = 2**21 // (n_periods * self.n_features) + 1
        for start in range(0, len(scale), step):
            block = dense(self._exposure[start * n_periods : (start + step) * n_periods])
            noise = root.T @ block.reshape(-1, n_periods, self.n_features)
            noise = (noise * scale[start : start + step, None, None]).reshape(-1, self.n_features)
            total += noise.T @ noise
        return total

    def on_paths(self, loading: Array) -> Array:
        """Turn features × combinations into weights of strands × periods × combinations."""
        weights = (self._exposure @ loading).reshape(*self.paths.means.shape, -1)
        # An estimate that is 0 by construction has weights that are only rounding error.
        size = (abs(self._exposure) @ np.abs(loading)).max(axis=0)
        return np.asarray(weights * (np.abs(weights).max(axis=(0, 1)) > _ROUNDING * size))

    def noise(self, on_paths: Array) -> Array:
        """Return strands × independent shocks × combinations, whose squares add up to Φ."""
        return np.asarray(self.model.root.T @ on_paths * np.sqrt(self.model.scale)[:, None, None])

    def jackknife_moments(self, loadings: Array) -> tuple[Array, Array]:
        """Return tr M and (tr M)² / tr M² for loadings of samples × features × combinations."""
        without_each = loadings[:-1]
        n_clusters, n_features, size = without_each.shape
        by_cluster = self._exposure_by_cluster
        on_own_paths = by_cluster @ without_each.reshape(-1, size)
        spread = self._times_covariance(on_own_paths.reshape(*self.paths.means.shape, size))
        with_own = (by_cluster.T @ spread.reshape(-1, size)).reshape(without_each.shape)
        diagonal = np.einsum("gfk,gfk->kg", without_each, with_own)

        change, with_own = (
            np.ascontiguousarray(values.transpose(2, 0, 1))
            for values in (without_each - loadings[-1], with_own)
        )
        # M is left right′ + diag(diagonal).
        left = np.concatenate([change, with_own], axis=2)
        right = np.concatenate([change @ self._feature_covariance - with_own, -change], axis=2)
        shared = np.einsum("kgf,kgf->kg", left, right)
        if n_clusters <= 2 * n_features:
            squares = np.sum((left @ right.transpose(0, 2, 1)) ** 2, axis=(1, 2))
        else:
            grams = [factor.transpose(0, 2, 1) @ factor for factor in (left, right)]
            squares = np.sum(grams[0] * grams[1], axis=(1, 2))
        squares += np.sum(diagonal * (diagonal + 2 * shared), axis=1)
        trace = np.maximum(np.sum(shared + diagonal, axis=1), 0)
        return trace, np.clip(ratio(trace**2, squares), 0, n_clusters - 1)

    def null_scores(self, on_paths: Array, estimates: Array) -> tuple[Array, Array]:
        """Split estimates into the clusters' parts, as if they were all noise. Also return Φ.

        A part is the cluster's weighted residual path. Whatever those leave unexplained is dealt
        out as the working model expects, so that the parts add up to the estimates.
        """
        parts = np.einsum("stk,st->sk", on_paths, self.paths.residuals)
        spread = self._times_covariance(on_paths)
        covariance = np.einsum("stk,stl->kl", on_paths, spread, optimize=True)
        inverse = np.linalg.pinv(covariance, 1e-10, hermitian=True)
        unexplained = spread @ (inverse @ (estimates - parts.sum(axis=0)))
        parts += np.einsum("stk,st->sk", on_paths, unexplained)
        cluster = self.paths.cluster
        return np.asarray(indicator(cluster, int(cluster.max()) + 1).T @ parts), covariance
