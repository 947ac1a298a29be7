"""A study's rows, sorted into groups and periods. A group is a cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.data.panel import Panel
from did.errors import DidError
from did.numerics import Array
from did.numerics.codes import renumber
from did.numerics.matrices import ratio


def has_lasting_groups(panel: Panel) -> bool:
    """Say whether there is one kind of cluster, in which units stay over time."""
    index, codes = panel.index, panel.clusters[0].codes
    if len(panel.clusters) > 1 or codes is None or codes is index.period:
        return False
    return not index.is_grid or panel.is_nested(index.unit, codes)


@dataclass(frozen=True)
class GroupPeriods:
    """The group and period of each used row, with groups and periods numbered from 0."""

    panel: Panel
    group: Array
    period: Array

    @classmethod
    def of(cls, panel: Panel) -> GroupPeriods:
        index, codes = panel.index, panel.clusters[0].codes
        if codes is None or not has_lasting_groups(panel):
            raise DidError(
                "cluster= must name one column of groups, in which units stay over time."
            )
        group = renumber(panel.on_rows(codes))[0]
        period = renumber(panel.on_rows(index.period))[0]
        return cls(panel, group, period)

    def scatter(self, values: Array, elsewhere: float) -> Array:
        """Turn the values of the used rows into a row array."""
        whole = np.full(self.panel.index.shape, elsewhere)
        whole[self.panel.index.full(self.panel.used)] = values
        return whole

    def totals(self, values: Array) -> Array:
        """Sum the values of the used rows into groups × periods."""
        width = self.period.max() + 1
        size = (self.group.max() + 1) * width
        return np.bincount(self.group * width + self.period, values, size).reshape(-1, width)

    def means(self, values: Array) -> Array:
        weights = self.panel.on_rows(self.panel.weights)
        return ratio(self.totals(weights * values), self.totals(weights), np.nan)
