"""Outcomes over time: observed against counterfactual, their gaps, and the weights behind them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from did.data.timeline import show
from did.numerics import Array
from did.report.canvas import COLOURS, Canvas, as_key, ink, marker, paper, zero_line
from did.report.plots import Wording, adoption_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_WEIGHTS = 20
_MOST_MARKERS = 25


def plot_counterfactual(
    series: Mapping[str, pd.DataFrame], wording: Wording, canvas: Canvas
) -> Axes:
    """Each frame is a cohort's ``observed`` and ``counterfactual`` outcomes by ``time``."""
    ax, earlier, place = canvas.axes(), canvas.reserve(len(series)), _periods(series, canvas)
    for number, (name, rows) in enumerate(series.items()):
        x, colour = rows["time"].map(place).to_numpy(), canvas.colour(number, earlier)
        observed, untreated = (
            rows["observed"].to_numpy(),
            rows["counterfactual"].to_numpy(),
        )
        n_before = int(np.sum(~rows["is_treated"]))
        label = canvas.named(name if len(series) > 1 else "") or "treated"
        style: dict[str, Any] = {"color": colour, "markersize": 4}
        style["marker"] = marker(earlier + number) if len(place) <= _MOST_MARKERS else "none"
        ax.plot(x, observed, label=label if len(series) <= len(COLOURS) else "", **style)
        ax.plot(x, untreated, "--", markerfacecolor=paper(), linewidth=1.2, **style)
        if len(series) == 1 and n_before < len(x):
            adoption_line(ax, x[n_before] - 0.5)
    key = ink(0.7) if len(series) > 1 else colour
    as_key(ax.plot([], [], "--", color=key, linewidth=1.2, label="counterfactual")[0])
    return canvas.finish(wording.x, wording.y, wording.caption)


def plot_gaps(
    series: Mapping[str, pd.DataFrame],
    placebos: pd.DataFrame | None,
    wording: Wording,
    canvas: Canvas,
) -> Axes:
    """Draw each cohort's ``gap`` by ``event``, in front of those of the ``placebos``."""
    from matplotlib.collections import LineCollection

    ax, earlier = canvas.axes(), canvas.reserve(len(series))
    if placebos is not None:
        paths = placebos.groupby(list(placebos.columns[: placebos.columns.get_loc("time")]))
        lines = [rows[["event", "gap"]].to_numpy() for _, rows in paths]
        behind = LineCollection(
            lines, colors=[ink(0.3)], linewidths=0.6, label="placebos", zorder=1
        )
        as_key(ax.add_collection(behind))
    for number, (name, rows) in enumerate(series.items()):
        label = canvas.named(name if len(series) > 1 else "") or "treated"
        style: dict[str, Any] = {"color": canvas.colour(number, earlier), "linewidth": 2}
        if len(series) > 1:
            style |= {"marker": marker(number), "markersize": 4, "linewidth": 1.3}
        ax.plot(rows["event"], rows["gap"], label=label, **style)
    zero_line(ax)
    adoption_line(ax, -0.5)
    canvas.whole_ticks()
    return canvas.finish(wording.x, wording.y, wording.caption)


def plot_largest_weights(weights: pd.Series, key: str, caption: str, canvas: Canvas) -> Axes:
    """Draw a bar for each of the largest weights, in the order given."""
    used = weights[weights != 0]
    ax = canvas.axes((7.2, 1.6 + 0.22 * min(len(used), MOST_WEIGHTS)))
    shown = used[
        used.abs().rank(ascending=False, method="first") <= min(canvas.lines, MOST_WEIGHTS)
    ]
    ax.barh(np.arange(len(shown)), shown.to_numpy(), color=canvas.colour(), label=canvas.named())
    canvas.side_ticks([show(label) for label in shown.index])
    if len(shown) < len(used):
        caption += f"; the {len(shown)} largest of {len(used):,} weights"
    return canvas.finish("Weight", key, caption)


def plot_four_means(
    means: Array,
    effect: float,
    names: list[str],
    periods: list[str],
    wording: Wording,
    canvas: Canvas,
) -> Axes:
    """``means`` is groups × the two periods, with the treated last, and ``names`` the groups'."""
    ax, (before, after) = canvas.axes((5.6, 4.2)), means[-1]
    for number, (name, values) in enumerate(zip(names[::-1], means[::-1], strict=True)):
        ax.plot(
            values, color=canvas.colour(number), marker=marker(number), label=canvas.named(name)
        )
    style: dict[str, Any] = {"color": canvas.colour(), "marker": marker(0), "markevery": [1]}
    ax.plot(
        [before, after - effect], "--", markerfacecolor=paper(), label="counterfactual", **style
    )
    arrow = {"arrowstyle": "->", "color": ink(), "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", (1.05, after), (1.05, after - effect), arrowprops=arrow)
    size = f"{effect:,.0f}" if abs(effect) >= 1000 else f"{effect:.3g}"
    ax.text(
        1.09, after - effect / 2, f"effect\n{size}".replace("-", "−"), va="center", fontsize="small"
    )
    ax.set_xlim(-0.15, 1.4)
    canvas.ticks(periods)
    return canvas.finish(wording.x, wording.y, wording.caption)


def _periods(series: Mapping[str, pd.DataFrame], canvas: Canvas) -> dict[Any, float]:
    """Put numbered periods at their values, and others at equal steps."""
    labels = sorted({label for rows in series.values() for label in rows["time"]})
    if all(isinstance(label, int | float | np.number) for label in labels):
        canvas.whole_ticks(letters=6)
        return {label: float(label) for label in labels}
    canvas.ticks(labels)
    return {label: float(place) for place, label in enumerate(labels)}
