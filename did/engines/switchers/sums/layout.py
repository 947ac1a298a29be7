"""The sums behind switchers' gaps, as linear maps of the classes' outcomes and weights.

A *place* is a span, a stratum and a date of switching, which fix the controls. A *group* is some
switchers of one place that an estimator treats alike. A *cell* is a stratum and a period in the
regression for θ. Each of these *features* has a weight, and a weighted change of each variable.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from did.engines.switchers.comparison import Roles, Span
from did.engines.switchers.sums.members import waiting_weights
from did.numerics import Array
from did.numerics.blocks import Blocks
from did.numerics.codes import crossed, first_positions, renumber
from did.numerics.matrices import assemble

_ONE_PERIOD = Span.effect(1)


@dataclass(frozen=True)
class Piece:
    """Some ``classes`` of switchers, whose gaps over one span are added with a ``multiplier``.

    They count as long as they have controls over this span and all ``required`` ones. Classes
    with other ``labels`` are added apart. ``amounts`` are what the denominators are sums of, per
    unit of a class's mass.
    """

    span: Span
    classes: Array
    multiplier: Array
    required: tuple[Span, ...]
    labels: dict[str, Array]
    amounts: dict[str, Array]


class _Readings(NamedTuple):
    """Each entry adds a class's ``weight`` × (Y[end] − Y[start]) to a feature."""

    of_class: Array
    feature: Array
    weight: Array
    end: Array
    start: Array

    @classmethod
    def over(
        cls, span: Span, period: Array, of_class: Array, feature: Array, weight: Array
    ) -> _Readings:
        return cls(of_class, feature, weight, end=period - span.end, start=period - span.start)


class Layout:
    """``changes`` is (class, period) × features; ``weights`` and ``presence`` are classes ×
    features; ``amounts`` are classes × groups. Each group has ``labels``, a ``place``, and an
    ``example`` class, and ``requires`` (places × groups) marks the places that it cannot lose.
    """

    def __init__(self, roles: Roles, pieces: Sequence[Piece], with_cells: bool) -> None:
        self._roles, paths = roles, roles.paths
        classes = np.concatenate([piece.classes for piece in pieces])
        piece_of = np.repeat(np.arange(len(pieces)), [len(piece.classes) for piece in pieces])
        labels = _joined([piece.labels for piece in pieces])
        group = crossed(piece_of, paths.stratum[classes], paths.switch[classes], *labels.values())
        first = first_positions(group)
        self.example = classes[first]
        self.labels = {name: values[first] for name, values in labels.items()}
        n_classes, n_groups = len(paths.count), len(first)
        self.amounts = {
            name: assemble([(classes, group, values)], (n_classes, n_groups))
            for name, values in _joined([piece.amounts for piece in pieces]).items()
        }

        spans, place_at = self._number_places(pieces, piece_of[first])
        waiting = waiting_weights(paths) if with_cells else np.zeros((0, 0))
        in_cell, before = np.nonzero(waiting)
        cell = crossed(paths.stratum[in_cell], before)
        self.cell_example = in_cell[first_positions(cell)]
        self.features = Blocks(
            places=self.requires.shape[0], groups=n_groups, cells=len(self.cell_example)
        )
        cells = self.features.start("cells") + cell
        self._read(
            [
                *(self._controls(span, place_at[k]) for k, span in enumerate(spans)),
                self._switchers(pieces, piece_of, classes, self.features.start("groups") + group),
                _Readings.over(_ONE_PERIOD, before + 1, in_cell, cells, waiting[in_cell, before]),
            ]
        )

    def _number_places(self, pieces: Sequence[Piece], piece_of: Array) -> tuple[list[Span], Array]:
        """Return the spans in use, and the places' numbers as spans × strata × dates, or -1."""
        paths = self._roles.paths
        spans = sorted({span for piece in pieces for span in (piece.span, *piece.required)})
        position = {span: k for k, span in enumerate(spans)}
        needs = np.zeros((len(pieces), len(spans)), dtype=bool)
        for row, piece in zip(needs, pieces, strict=True):
            row[[position[span] for span in (piece.span, *piece.required)]] = True
        group, span = np.nonzero(needs[piece_of])
        stratum, switch = paths.stratum[self.example], paths.switch[self.example]
        shape = len(spans), paths.n_strata, paths.n_periods
        place, keys = renumber(np.ravel_multi_index((span, stratum[group], switch[group]), shape))
        place_at = np.full(shape, -1)
        place_at.flat[keys] = np.arange(len(keys))
        span_of = np.array([position[piece.span] for piece in pieces])[piece_of]
        self.place = place_at[span_of, stratum, switch]
        self.requires = assemble([(place, group, np.ones(1))], (len(keys), len(piece_of)))
        return spans, place_at

    def _controls(self, span: Span, place_at: Array) -> _Readings:
        dates = np.flatnonzero((place_at >= 0).any(axis=0))
        periods = dates - 1 + span.horizon
        weights = self._roles.controls(span, periods)
        place = place_at[:, dates][self._roles.paths.stratum].T
        row, classes = np.nonzero((weights > 0) & (place >= 0))
        feature = self.features.start("places") + place[row, classes]
        return _Readings.over(span, periods[row], classes, feature, weights[row, classes])

    def _switchers(
        self, pieces: Sequence[Piece], piece_of: Array, classes: Array, feature: Array
    ) -> _Readings:
        paths = self._roles.paths
        horizon, end, start = np.array([piece.span for piece in pieces])[piece_of].T
        period = paths.switch[classes] - 1 + horizon
        scale = np.broadcast_to(paths.scale, paths.seen.shape)[classes, period]
        weight = scale * np.concatenate([piece.multiplier for piece in pieces])
        return _Readings(classes, feature, weight, end=period - end, start=period - start)

    def _read(self, parts: list[_Readings]) -> None:
        n_classes, n_periods = self._roles.paths.seen.shape
        of_class, feature, weight, end, start = map(np.concatenate, zip(*parts, strict=True))
        parts.clear()
        shape = n_classes, self.features.size
        self.weights = assemble([(of_class, feature, weight)], shape)
        self.presence = assemble([(of_class, feature, np.ones(1))], shape)
        by_period = n_classes * n_periods, self.features.size
        at_end = assemble([(of_class * n_periods + end, feature, weight)], by_period)
        at_start = assemble([(of_class * n_periods + start, feature, weight)], by_period)
        self.changes = at_end - at_start


def _joined(tables: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
