"""What a table of several fits says below its numbers about their errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from did.engines import METHODS
from did.results import Effects, Result


def variances_in_words(models: Mapping[str, Any]) -> str:
    """Name each fit's variance in a sentence, unless all have their method's default.

    ``models`` are by label. Other packages' models are passed over.
    """
    fits = {label: fit for label, fit in models.items() if isinstance(fit, Result | Effects)}
    if not any(map(_has_chosen_variance, fits.values())):
        return ""
    labels: dict[str, list[str]] = {}
    for label, fit in fits.items():
        if words := _errors(fit):
            labels.setdefault(words, []).append(label)
    if [len(names) for names in labels.values()] == [len(models)]:
        return f"Errors: {next(iter(labels))}."
    return " ".join(f"Errors of {', '.join(names)}: {words}." for words, names in labels.items())


def _has_chosen_variance(fit: Result | Effects) -> bool:
    if fit._call is None:
        return False
    default = METHODS[fit._call.method].vcov
    return bool(fit._call.options.get("vcov", default) != default)


def _errors(fit: Result | Effects) -> str:
    words = fit._context.facts.get("Standard errors", "")
    if isinstance(fit, Effects) or not fit._has_table("coefficients"):
        return words
    if fit._members[0].sampling.is_moderated:
        return f"{words}, and the plain jackknife for covariates"
    return words
