"""Named intervals, one above the other."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from did.report.plots import (
    COLOURS,
    MARKERS,
    label_axes,
    literal,
    new_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_intervals(rows: pd.DataFrame, line: float, x: str, caption: str, ax: Axes | None) -> Axes:
    """The columns are a name, a point and its two ends. A vertical ``line`` is the benchmark."""
    names, points, low, high = (rows[column].to_numpy() for column in rows)
    ax = new_axes(ax, (7.2, 1.5 + 0.36 * len(rows)))
    y, drawn = np.arange(len(rows)), np.isfinite(low)
    ax.axvline(line, color="0.45", linewidth=0.8, zorder=0)
    ax.hlines(y[drawn], low[drawn], high[drawn], COLOURS[0], linewidth=1.6)
    ax.plot(points[drawn], y[drawn], color=COLOURS[0], marker=MARKERS[0], linestyle="none")
    labels = [
        name if has_interval else f"{name} (none)"
        for name, has_interval in zip(map(literal, names), drawn, strict=True)
    ]
    ax.set_yticks(y, labels)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    label_axes(ax, x, "", caption)
    return ax
