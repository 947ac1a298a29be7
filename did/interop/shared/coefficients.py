"""Wrap some named coefficients as a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from did.api import warn_of_losses
from did.engines.thin_samples import FEW_CLUSTERS
from did.errors import Note, counted, listing
from did.inference.estimates import Estimates, Sampling
from did.inference.influence import Summed
from did.inference.resolution import FEWEST_CLUSTERS
from did.numerics import Array
from did.results.context import Context
from did.results.regression import Regression


def from_clusters(values: Array, influence: Array, df: float = np.inf) -> Estimates:
    """``influence`` is clusters × values. Too few clusters give no errors."""
    resolution = 0.0 if len(influence) >= FEWEST_CLUSTERS else np.inf
    sampling = Sampling(Summed(influence), len(influence), df, df, resolution=resolution)
    return Estimates.of_parameters(values, len(values), sampling)


def regression_of(
    names: list[str],
    main: str | None,
    estimates: Estimates,
    context: Context,
    notes: Sequence[Note],
    *,
    n_rows: int,
    is_clustered: bool,
) -> Regression:
    """Add the notes that any regression may need."""
    notes = list(notes)
    omitted = [name for name, value in zip(names, estimates.values, strict=True) if np.isnan(value)]
    if omitted:
        message = f"Omitted because of collinearity: {listing(omitted, 8)}."
        notes.append(Note("collinear", message, cells=int(main in omitted)))
    n_clusters = estimates.sampling.n_clusters or 0
    if is_clustered and FEWEST_CLUSTERS <= n_clusters < FEW_CLUSTERS:
        message = f"With only {counted(n_clusters, 'cluster')}, intervals may be too narrow."
        notes.append(Note("few clusters", message))
    warn_of_losses(tuple(notes))
    sample = {"Method": context.title, "Observations": n_rows}
    context = replace(context, notes=tuple(notes), samples=(sample,))
    return Regression._of(names, main, estimates, n_rows, context)
