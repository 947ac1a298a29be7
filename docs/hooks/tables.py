"""An MkDocs hook that drops the backslash which GitHub needs before a bar in a table's code."""

import re
from typing import Any


def on_page_content(content: str, **_: Any) -> str:
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), content)
