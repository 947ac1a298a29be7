"""DIDmultiplegtSTAT::did_multiplegt_stat, of which only the table is given."""

from __future__ import annotations

from functools import partial

from did.interop.program import Counterpart
from did.interop.r.layout import number
from did.interop.shared import did_multiplegt_stat as shared

FUNCTION = Counterpart(
    name="did_multiplegt_stat",
    method=shared.METHOD,
    lay_out=partial(shared.lay_out, number=number(".5f")),
)
