"""Show which cluster drives a result: the overall estimate without each one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from did.report.plots import COLOURS, as_key, label_axes, legend_below, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SHOWN = 25


def plot_deletions(
    names: Sequence[str], without: pd.Series, whole: pd.Series, outcome: str, ax: Axes | None
) -> Axes:
    """Draw the deletions that move the estimate most. ``whole`` is each one's full estimate."""
    moves = np.nan_to_num(np.abs(without - whole), nan=np.inf)
    shown = np.argsort(-moves, kind="stable")[:MOST_SHOWN]
    start, end = whole.to_numpy()[shown], without.to_numpy()[shown]
    ax = new_axes(ax, (7.2, 1.8 + 0.19 * len(shown)))
    places = np.arange(len(shown))
    for estimate in whole.dropna().unique():
        as_key(ax.axvline(estimate, color="0.45", linewidth=0.8, label="with all clusters"))
    ax.hlines(places, start, end, colors=COLOURS[0], linewidth=1.2)
    ax.plot(end, places, "o", color=COLOURS[0], markersize=5, label="without the cluster")
    for place in places[np.isnan(end)]:
        ax.annotate(" no estimate without it", (start[place], place), va="center", size="small")
    ax.set_yticks(places, [literal(names[at]) for at in shown], fontsize="small")
    ax.set_ylim(len(shown) - 0.4, -0.6)
    caption = "Leaving out one cluster"
    if len(shown) < len(names):
        caption += f": the {len(shown)} of {len(names):,} that matter most"
    label_axes(ax, f"Overall effect on {outcome}", "Cluster left out", caption)
    legend_below(ax)
    return ax
