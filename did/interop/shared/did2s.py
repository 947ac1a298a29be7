"""What did2s cannot do in either program."""

from __future__ import annotations

from did.interop.writing import require_defaults
from did.results.call import Call


def require_plain_stages(call: Call) -> None:
    require_defaults(
        call, "did2s", alpha=0.05, anticipation=0, bootstrap=None, first_stage="untreated"
    )
