"""Estimates with their intervals and bands, legible in greyscale and to colour-blind readers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from did.data.timeline import show
from did.report.canvas import Canvas, as_key, ink, literal, marker, paper, zero_line
from did.report.numbers import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VERY_FEW_KEY = "rests on very few clusters"


@dataclass(frozen=True)
class Wording:
    x: str
    y: str
    alpha: float
    caption: str = ""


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
    canvas: Canvas,
    band: bool = True,
    counts: bool = False,
) -> Axes:
    """Draw tidy frames side by side against their ``key``. A ``reference`` column marks those.

    On axes that already have estimates, these go a little to their right.
    """
    ax, earlier = canvas.axes(), canvas.reserve(len(series))
    places = _places(canvas, pd.concat([frame[key] for frame in series.values()]), key == "event")
    spacing = np.diff(sorted(places.values())).min(initial=1 if len(places) < 2 else np.inf)
    step = spacing * min(0.16, 0.7 / len(series))
    thickness = float(np.clip(0.65 * canvas.width / (len(places) * len(series)), 0.8, 7))
    zero_line(ax)
    for number, (name, frame) in enumerate(series.items()):
        shift = (earlier + number - (len(series) - 1) / 2) * step
        x = np.array([places[label] for label in frame[key]]) + shift
        pen = _Pen(
            ax=ax,
            number=earlier + number,
            colour=canvas.colour(number, earlier),
            thickness=thickness,
            level=level(wording.alpha),
        )
        if band and frame["std_error"].count() > 1:
            pen.band(x, frame)
        pen.intervals(x, frame)
        pen.points(x, frame, canvas.named(name if len(series) > 1 else ""))
        if counts:
            pen.counts(x, frame)
    if key == "event" and min(places) < 0 <= max(places):
        adoption_line(ax, -0.5 * min(spacing, 1))
    ax.margins(y=0.14)
    note = "; treated units along the bottom" if counts else ""
    return canvas.finish(wording.x + note, wording.y, wording.caption)


def adoption_line(ax: Axes, place: float) -> None:
    ax.axvline(place, color=ink(0.55), linewidth=0.8, linestyle=":", zorder=0)


def _places(canvas: Canvas, labels: pd.Series, is_numeric: bool) -> dict[Any, float]:
    """Put event times at their values, and other labels at equal steps in order of appearance."""
    distinct = list(dict.fromkeys(labels))
    if is_numeric:
        canvas.whole_ticks()
        return {label: float(label) for label in distinct}
    if not isinstance(distinct[0], str):
        distinct.sort()
    canvas.ticks(distinct)
    canvas.ax.set_xlim(-0.6, len(distinct) - 0.4)
    return {label: float(place) for place, label in enumerate(distinct)}


@dataclass(frozen=True, kw_only=True)
class _Pen:
    """Draws one series. Only the first series puts its band and intervals in the legend."""

    ax: Axes
    number: int
    colour: Any
    thickness: float
    level: str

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
        ends = frame[["conf_low", "conf_high"]].to_numpy()
        if np.isinf(ends).any():
            ends = self._with_arrows(x, ends, frame["estimate"].to_numpy())
        for rows in (solid, ~solid):
            lines = self.ax.vlines(
                x[rows],
                ends[rows, 0],
                ends[rows, 1],
                colors=self.colour,
                linestyles="solid" if rows is solid else "dotted",
                linewidth=min(1.4, 0.6 * self.thickness),
                label=f"{self.level} interval" if self.number == 0 and rows is solid else "",
            )
            as_key(lines)

    def _with_arrows(self, x: Any, ends: Any, estimates: Any) -> Any:
        """Cut the intervals that have no end a little beyond all else, with an arrowhead."""
        shown = np.concatenate([ends[np.isfinite(ends)], estimates, [0]])
        low, high = np.nanmin(shown), np.nanmax(shown)
        limits = low - 0.15 * (high - low), high + 0.15 * (high - low)
        for is_open, limit, head in zip(np.isinf(ends).T, limits, "v^", strict=True):
            self.ax.plot(x[is_open], [limit] * is_open.sum(), head, color=self.colour, markersize=4)
        return ends.clip(*limits)

    def points(self, x: Any, frame: pd.DataFrame, name: str) -> None:
        reference, y = frame["reference"].to_numpy(), frame["estimate"].to_numpy()
        style: dict[str, Any] = {
            "color": self.colour,
            "marker": marker(self.number),
            "markersize": min(5.5, 1.2 + self.thickness * 0.7),
            "linestyle": "none",
        }
        self.ax.plot(x[~reference], y[~reference], label=name, **style)
        if reference.any():
            style |= {"markerfacecolor": paper(), "label": "reference period"}
            (hollow,) = self.ax.plot(x[reference], y[reference], **style)
            as_key(hollow)
        if "very_few" in frame and (rows := frame["very_few"].to_numpy(dtype=bool)).any():
            style = {"marker": "x", "markersize": 2 * style["markersize"], "linestyle": "none"}
            (crosses,) = self.ax.plot(
                x[rows], y[rows], color=ink(0.85), label=VERY_FEW_KEY, **style
            )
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
                color=ink(0.7),
            )


def plot_panels(
    panels: Mapping[str, Callable[[Canvas], Any]], canvas: Canvas, shared: bool = False
) -> Any:
    """Draw each panel under its name, and return the array of axes. The last has the legend.

    Panels with ``shared`` scales also share their labels.
    """
    canvases = canvas.panels(len(panels), shared)
    axes = np.array([panel.ax for panel in canvases])
    for panel, (name, draw) in zip(canvases, panels.items(), strict=True):
        draw(panel)
        ax, figure = panel.ax, panel.ax.figure
        if canvas.title is None:
            figure.suptitle(
                ax.get_title("left").replace("\n", " "),
                wrap=True,
                fontsize="small",
                color=ink(0.75),
            )
        ax.set_title(literal(name), loc="left", fontsize="small")
        if shared:
            figure.supxlabel(ax.get_xlabel().replace("\n", " "), fontsize="medium")
            figure.supylabel(ax.get_ylabel().replace("\n", " "), fontsize="medium")
            ax.set(xlabel="", ylabel="")
            ax.tick_params(labelbottom=True)
        if ax.get_legend() and ax is not axes[-1]:
            ax.get_legend().remove()
    canvases[-1].legend()
    return axes
