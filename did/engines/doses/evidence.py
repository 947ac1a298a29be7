"""What the variances need to know of the slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from did.engines.base import Method
from did.engines.direct import collected
from did.engines.doses.horizons import Adoption
from did.engines.doses.slopes import Slope
from did.errors import DidError
from did.inference.influence import Influence
from did.inference.variances.hc2 import MAX_ENTRIES, RowBasis


@dataclass(frozen=True)
class SlopeEvidence:
    """The parameters are the horizons' slopes less their bias, and then the reference."""

    method: Method
    adoption: Adoption
    slopes: list[Slope]

    df = np.inf
    test_df = np.inf
    n_controls = 0

    @property
    def n_clusters(self) -> int:
        return self.adoption.panel.n_clusters

    @property
    def n_parameters(self) -> int:
        return len(self.slopes) + 1

    def influences(self) -> Sequence[Influence]:
        panel = self.adoption.panel
        influence = np.zeros((self.n_parameters, len(panel.index.units)))
        for row, horizon, slope in zip(
            influence, self.adoption.horizons, self.slopes, strict=False
        ):
            row[horizon.unit] = slope.influence
        return [collected(self.method, panel, influence)]

    def row_basis(self) -> RowBasis:
        """Stack the horizons' local-quadratic fits as one regression, in which units recur."""
        from scipy.linalg import block_diag

        fits, clusters, coordinates = [], [], []
        for position, slope in enumerate(self.slopes):
            if slope.local is None:
                continue
            horizon = self.adoption.horizons[position]
            codes = horizon.unit if horizon.cluster is None else horizon.cluster
            fits.append(slope.local)
            clusters.append(codes[slope.controls])
            coordinates.append(np.outer(slope.local.loading, np.eye(self.n_parameters)[position]))
        if not fits:
            raise DidError(
                "vcov='hc2' applies to quasi-stayers, and this fit compares with stayers. Use "
                "vcov='jackknife', or add control='quasi_stayers'."
            )
        if sum(map(len, clusters)) * sum(map(len, coordinates)) > MAX_ENTRIES:
            raise DidError(
                "This fit is too large for vcov='hc2'. Leave it out, or ask for fewer effects= "
                "and placebos=."
            )
        return RowBasis(
            basis=block_diag(*(fit.basis for fit in fits)),
            residuals=np.concatenate([fit.residuals for fit in fits]),
            cluster=np.concatenate(clusters),
            n_clusters=self.adoption.panel.clusters[0].size,
            coordinates=np.vstack(coordinates),
        )
