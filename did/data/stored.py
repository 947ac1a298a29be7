"""How the user's table stores its columns, which code for other programs must allow for."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Stored:
    """``types`` gives each column of the table "number", "category", "other" or "derived".

    ``uncoded`` are the fit's factors, with its unit and time, whose levels are not whole numbers of
    0 or more, and ``incomplete`` those that are missing on some rows. A result stored by 0.1.0 has
    none of these.
    """

    types: dict[str, str] = field(default_factory=dict)
    uncoded: frozenset[str] = frozenset()
    incomplete: frozenset[str] = frozenset()

    def is_number(self, name: str) -> bool:
        return self.types.get(name, "number") == "number"


def are_codes(values: pd.Index | pd.Series) -> bool:
    if values.dtype.kind not in "biuf":
        return False
    if values.dtype.kind != "f":
        return not (values < 0).any()
    known = values.dropna().to_numpy(dtype=float)
    return bool(np.all((known >= 0) & (known == np.floor(known))))
