"""Named stretches of a vector, so that no caller has to count offsets."""

from __future__ import annotations

import numpy as np

from did.numerics import Array


class Blocks:
    """Consecutive blocks of the given sizes.

    >>> parameters = Blocks(cells=4, sizes=2)
    >>> parameters.size, parameters.start("sizes"), parameters.positions("sizes").tolist()
    (6, 4, [4, 5])
    """

    def __init__(self, **sizes: int) -> None:
        self._slices: dict[str, slice] = {}
        self.size = 0
        for name, size in sizes.items():
            self._slices[name] = slice(self.size, self.size + size)
            self.size += size

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def start(self, name: str) -> int:
        return int(self[name].start)

    def positions(self, name: str) -> Array:
        return np.arange(self[name].start, self[name].stop)
