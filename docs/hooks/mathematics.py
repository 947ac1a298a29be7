"""An MkDocs hook that turns LaTeX between dollar signs into MathML, which needs no script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, **_: Any) -> str:
    def rendered(formula: re.Match[str]) -> str:
        tag, latex = formula[1], html.unescape(formula[2]).strip()
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _FORMULA.sub(rendered, content)
