"""The commands that are refused on purpose, with what to do in Python instead."""

from __future__ import annotations

from did.interop.stata.syntax import expand

_REMEDIES = {
    ("Use", "sysuse", "webuse", "bcuse", "frause", "import", "insheet", "infile", "infix"): (
        "reads a file. Give the table as did.stata's second argument, as from did.read(path)"
    ),
    ("MERge", "joinby", "cross", "frlink"): "needs a second table. First use pandas' merge",
    ("APpend",): "needs a second table. First use pandas' concat",
    ("reshape", "xpose"): "changes the table's shape. First use pandas' melt or pivot",
    ("collapse", "gcollapse", "contract"): "changes the table's shape. First use pandas' groupby",
    ("expand", "fillin", "tsfill", "input"): "adds rows. First use pandas' reindex or concat",
    ("PRogram", "mata", "python", "syntax", "args", "while"): (
        "is programming beyond loops and macros. Write that part in Python, and call did.stata "
        "from it"
    ),
    ("do", "run", "include"): "reads a file. Paste its text in its place",
    ("!", "SHell", "erase", "rm", "copy", "file", "frame", "frames"): (
        "reaches outside the one table. Do that in Python"
    ),
    ("bootstrap", "simulate", "permute", "ritest", "jackknife", "svy", "statsby"): (
        "repeats or reweights a command. See did.fit's vcov=, or loop over did.stata in Python"
    ),
    ("predict", "margins"): "needs a fit's rows. See did.imputed_effects, or use statsmodels",
}


def refusal(word: str) -> str | None:
    for spellings, remedy in _REMEDIES.items():
        if expand(word, spellings):
            return f"{word} is not supported, since it {remedy}."
    return None
