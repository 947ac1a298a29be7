"""An MkDocs hook that runs each page's examples, and shows under each what a notebook would.

A block marked ``python`` is run, and one marked ``py`` is only shown. A page's blocks share their
variables, and start with ``did``, ``np`` and ``pd``.
"""

import ast
import base64
import contextlib
import html
import io
import re
import tempfile
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import did

_EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.M | re.S)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    plt.switch_backend("agg")
    scope = {"did": did, "np": np, "pd": pd}

    def with_output(example: re.Match[str]) -> str:
        text = printed_by(example[1], page.file.src_uri, scope)
        shown = [f'<pre class="output">{html.escape(text)}</pre>'] if text else []
        shown += [image_of(plt.figure(number)) for number in plt.get_fignums()]
        plt.close("all")
        return "\n\n".join([example[0], *shown])

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # examples save files
        return _EXAMPLE.sub(with_output, markdown)


def printed_by(code: str, page_name: str, scope: dict[str, Any]) -> str:
    """Run the code. Return its warnings, what it printed, and the value of its last line."""
    module = ast.parse(code)
    last = module.body.pop() if isinstance(module.body[-1], ast.Expr) else None
    output = io.StringIO()
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(output):
        warnings.simplefilter("always", did.DidWarning)
        exec(compile(module, page_name, "exec"), scope)
        if isinstance(last, ast.Expr):
            value = eval(compile(ast.Expression(last.value), page_name, "eval"), scope)
            if value is not None and not is_drawing(value):
                print(repr(value))
    warned = [f"DidWarning: {w.message}" for w in caught if w.category is did.DidWarning]
    return "\n".join([*dict.fromkeys(warned), output.getvalue()]).rstrip()


def is_drawing(value: Any) -> bool:
    first = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    return isinstance(first, Axes | Figure)


def image_of(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    width = round(100 * figure.get_figwidth())
    return f'<p><img src="{source}" width="{width}" alt="The plot that this example draws"></p>'
