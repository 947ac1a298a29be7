"""The user's table, and what only a .dta file knows of its variables."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from did.data.files import read
from did.data.files.source import decompressed
from did.data.table import Table
from did.interop.stata import missing
from did.numerics import Array


class Source:
    def __init__(self, data: Any) -> None:
        self._file = None
        if isinstance(data, str | os.PathLike) and re.search(
            r"\.dta(\.(gz|bz2|xz))?$", str(data), re.I
        ):
            self._file, data = Path(data).expanduser(), read(data)
        self.table = Table(data)
        self._clocks = data.attrs.get("clocks", ()) if isinstance(data, pd.DataFrame) else ()
        self._ranks: dict[str, Array] = {}

    def is_clock(self, name: str) -> bool:
        """Say whether Stata counts a variable in milliseconds, though all may fall at midnight."""
        return name in self._clocks

    def missing_ranks(self, name: str) -> Array:
        """Give each row 1 for .a, 2 for .b and so on, and otherwise 0."""
        if self._file is None:
            return np.zeros(self.table.n_rows, dtype=int)
        if name not in self._ranks:  # slow, so only for the variables that an expression names
            as_stored = {"convert_dates": False, "convert_categoricals": False}
            stream = io.BytesIO(decompressed(self._file.read_bytes()))
            values = pd.read_stata(stream, columns=[name], convert_missing=True, **as_stored)
            spellings = (getattr(value, "string", ".") for value in values[name])
            self._ranks[name] = np.fromiter(map(missing.rank_of, spellings), dtype=int)
        return self._ranks[name]
