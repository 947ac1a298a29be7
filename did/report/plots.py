"""Estimates with their intervals and bands, legible in greyscale and to colour-blind readers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from did.data.timeline import show
from did.errors import DidError
from did.report.numbers import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette. Each series also has its own marker.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
MAX_PANELS = 36
VERY_FEW_KEY = "rests on very few clusters"
_KEY = "_did_is_key"


@dataclass(frozen=True)
class Wording:
    x: str
    y: str
    alpha: float
    caption: str = ""


def new_axes(ax: Axes | None, size: tuple[float, float] = (7.2, 4.5)) -> Axes:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise DidError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's label as mathematics, or hiding it from a legend."""
    escaped = show(text).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def label_axes(ax: Axes, x: str, y: str, caption: str = "") -> None:
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))
    ax.set_title(literal(caption), loc="left", fontsize="small", color="0.3")


def label_ticks(ax: Axes, labels: list[Any]) -> None:
    """Label positions 0, 1, ... with as many of the labels as fit."""
    texts = [literal(label) for label in labels]
    ticks = range(0, len(texts), len(texts) * (max(map(len, texts)) + 2) // 70 + 1)
    ax.set_xticks(ticks, [texts[tick] for tick in ticks])


def series_by(frame: pd.DataFrame, keys: list[str]) -> dict[str, pd.DataFrame]:
    if not keys:
        return {"": frame}
    series = {}
    for labels, rows in frame.groupby(keys, sort=False, observed=True):
        name = ", ".join(f"{key} {show(label)}" for key, label in zip(keys, labels, strict=True))
        series[name] = rows
    return series


def plot_estimates(
    series: Mapping[str, pd.DataFrame],
    key: str,
    wording: Wording,
    ax: Axes | None = None,
    band: bool = True,
    counts: bool = False,
) -> Axes:
    """Draw tidy frames side by side against their ``key``. A ``reference`` column marks those."""
    ax = new_axes(ax)
    places = _places(ax, pd.concat([frame[key] for frame in series.values()]), key == "event")
    spacing = np.diff(sorted(places.values())).min(initial=1 if len(places) < 2 else np.inf)
    step = spacing * min(0.16, 0.7 / len(series))
    thickness = float(np.clip(260 / (len(places) * len(series)), 1, 7))
    ax.axhline(0, color="0.45", linewidth=0.8, zorder=0)
    for number, (name, frame) in enumerate(series.items()):
        shift = (number - (len(series) - 1) / 2) * step
        x = np.array([places[label] for label in frame[key]]) + shift
        pen = _Pen(ax=ax, number=number, thickness=thickness, level=level(wording.alpha))
        if band and frame["std_error"].count() > 1:
            pen.band(x, frame)
        pen.intervals(x, frame)
        pen.points(x, frame, literal(name) if len(series) > 1 else "")
        if counts:
            pen.counts(x, frame)
    if key == "event" and min(places) < 0 <= max(places):
        ax.axvline(-0.5 * min(spacing, 1), color="0.45", linewidth=0.8, linestyle=":", zorder=0)
    ax.margins(y=0.14)
    note = "; treated units along the bottom" if counts else ""
    label_axes(ax, wording.x + note, wording.y, wording.caption)
    legend_below(ax)
    return ax


def legend_below(ax: Axes) -> None:
    """Put the legend below the axis label, where it can hide no estimate."""
    from matplotlib.transforms import ScaledTranslation

    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels[::-1], handles[::-1], strict=True))
    if not entries:
        return
    order = sorted(dict.fromkeys(labels), key=lambda label: getattr(entries[label], _KEY, False))
    ax.legend(
        [entries[label] for label in order],
        order,
        loc="upper center",
        ncols=3,
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )


def as_key(artist: Any) -> None:
    """Have the legend list this artist, which explains a symbol, after the series."""
    setattr(artist, _KEY, True)


def _places(ax: Axes, labels: pd.Series, is_numeric: bool) -> dict[Any, float]:
    """Put event times at their values, and other labels at equal steps in order of appearance."""
    from matplotlib.ticker import MaxNLocator

    distinct = list(dict.fromkeys(labels))
    if is_numeric:
        ax.xaxis.set_major_locator(MaxNLocator(nbins=16, integer=True, steps=[1, 2, 5, 10]))
        return {label: float(label) for label in distinct}
    if not isinstance(distinct[0], str):
        distinct.sort()
    label_ticks(ax, distinct)
    ax.set_xlim(-0.6, len(distinct) - 0.4)
    return {label: float(place) for place, label in enumerate(distinct)}


@dataclass(frozen=True, kw_only=True)
class _Pen:
    """Draws one series. Only the first series puts its band and intervals in the legend."""

    ax: Axes
    number: int
    thickness: float
    level: str

    @property
    def colour(self) -> str:
        return COLOURS[self.number % len(COLOURS)]

    def band(self, x: Any, frame: pd.DataFrame) -> None:
        lines = self.ax.vlines(
            x,
            frame["band_low"],
            frame["band_high"],
            colors=self.colour,
            linewidth=self.thickness,
            alpha=0.25,
            label=f"{self.level} simultaneous band" if self.number == 0 else "",
        )
        as_key(lines)

    def intervals(self, x: Any, frame: pd.DataFrame) -> None:
        """Dot the intervals of rows that are not comparable with the others."""
        solid = np.ones(len(x), dtype=bool)
        if "comparable" in frame:
            solid = frame["comparable"].to_numpy()
        for rows in (solid, ~solid):
            lines = self.ax.vlines(
                x[rows],
                frame["conf_low"][rows],
                frame["conf_high"][rows],
                colors=self.colour,
                linestyles="solid" if rows is solid else "dotted",
                linewidth=min(1.4, self.thickness),
                label=f"{self.level} interval" if self.number == 0 and rows is solid else "",
            )
            as_key(lines)

    def points(self, x: Any, frame: pd.DataFrame, name: str) -> None:
        reference, y = frame["reference"].to_numpy(), frame["estimate"].to_numpy()
        style: dict[str, Any] = {
            "color": self.colour,
            "marker": MARKERS[self.number % len(MARKERS)],
            "markersize": min(5.5, 1.5 + self.thickness * 0.7),
            "linestyle": "none",
        }
        self.ax.plot(x[~reference], y[~reference], label=name, **style)
        if reference.any():
            style |= {"markerfacecolor": "white", "label": "reference period"}
            (hollow,) = self.ax.plot(x[reference], y[reference], **style)
            as_key(hollow)
        if "very_few" in frame and (rows := frame["very_few"].to_numpy(dtype=bool)).any():
            style = {"marker": "x", "markersize": style["markersize"] + 5, "linestyle": "none"}
            (crosses,) = self.ax.plot(x[rows], y[rows], color="0.15", label=VERY_FEW_KEY, **style)
            as_key(crosses)

    def counts(self, x: Any, frame: pd.DataFrame) -> None:
        for place, count in zip(x, frame["n_treated"], strict=True):
            self.ax.annotate(
                "" if pd.isna(count) else f"{count:,}",
                (place, 0.01 + 0.035 * self.number),
                xycoords=("data", "axes fraction"),
                ha="center",
                va="bottom",
                fontsize="x-small",
                color="0.3",
            )


def plot_panels(
    panels: Mapping[str, Mapping[str, pd.DataFrame]], wording: Wording, band: bool, counts: bool
) -> Any:
    """Draw one event study per panel, on shared axes, and return the array of axes."""
    import matplotlib.pyplot as plt

    if len(panels) > MAX_PANELS:
        raise DidError(f"{len(panels)} cohorts are too many to draw one by one; plot 'event'.")
    across = 1 if len(panels) < 4 else 2 if len(panels) < 11 else 4
    down = math.ceil(len(panels) / across)
    size = (7.2 if across == 1 else 4.4 * across, 0.8 + 2 * down)
    figure, grid = plt.subplots(
        down, across, figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    axes = grid.ravel()[: len(panels)]
    for ax, (title, series) in zip(axes, panels.items(), strict=True):
        plot_estimates(series, "event", wording, ax, band, counts)
        label_axes(ax, "", "", title)
        ax.tick_params(labelbottom=True)
        legend = ax.get_legend()
        if legend and ax is not axes[-1]:
            legend.remove()
    for spare in grid.ravel()[len(panels) :]:
        spare.remove()
    figure.supxlabel(literal(wording.x), fontsize="medium")
    figure.supylabel(literal(wording.y), fontsize="medium")
    figure.suptitle(literal(wording.caption), fontsize="small", color="0.3")
    return axes
