"""The columns that did_multiplegt_dyn and did_multiplegt_stat both print."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from did.interop.layout import Format, formatted, rounded

count = rounded(",.0f", missing="")


def estimate_columns(names: Iterable[str], rows: pd.DataFrame, number: Format) -> dict[str, Any]:
    titles = {"estimate": "Estimate", "std_error": "SE", "conf_low": "LB CI", "conf_high": "UB CI"}
    return {"": names, **formatted(rows, number, **titles)}
