"""What results offer but a higher floor works out, such as a check or another program's code.

The module that does the work plugs it in with ``@extension.provide``. Results can then call it
without importing it, so the floors stay in order and the subject stays in one room.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class Extension:
    _function: Callable[..., Any]

    def provide(self, function: Function) -> Function:
        self._function = function
        return function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


# From checks/.
sensitivity = Extension()
pretrend_power = Extension()

# From interop/.
written_code = Extension()
styled_summary = Extension()
