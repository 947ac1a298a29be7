"""Keep a covariate's dummies as its codes, since they would take many times the memory."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from did.data.table import Table, levels
from did.data.terms import Scope, covariate_columns
from did.data.widths import require_room
from did.formula.terms import plain_name
from did.formula.tokens import tokenize
from did.numerics import Array, across
from did.numerics.moments import Coded, Column

_ROLE = "a covariate"


def coded_covariates(terms: Sequence[str], table: Table, scope: Scope) -> dict[str, Column]:
    """Give what ``covariate_columns`` does, with the main effects of factors left as codes."""
    factors = {term: name for term in terms if (name := _factor_of(term, table, scope))}
    if not factors or not all(map(_is_main_effect, terms)):
        return dict(covariate_columns(terms, table, scope)) if terms else {}
    coded = {term: levels(table.column(name, _ROLE)) for term, name in factors.items()}
    columns = {term: covariate_columns([term], table, scope) for term in terms if term not in coded}
    numeric = [values for of_term in columns.values() for values in of_term.values()]
    width = len(numeric) + sum(len(labels) for _, labels in coded.values())
    require_room(width, n_rows=0, written=" + ".join(terms))
    gaps = [codes < 0 for codes, _ in coded.values() if codes.min() < 0]
    gaps += [np.isnan(values) for values in numeric if np.isnan(values.min())]
    is_complete = ~np.any(gaps, axis=0) if gaps else None
    found: dict[str, Column] = {}
    for term in terms:
        if term in coded:
            found |= _dummies(term, factors[term], *coded[term], is_complete, scope)
        else:
            found |= columns[term]
    return found


def _is_main_effect(term: str) -> bool:
    kinds = [token.kind for token in tokenize(term).tokens]
    return kinds in (["name"], ["quoted"], ["name", "("], ["{"])


def _factor_of(term: str, table: Table, scope: Scope) -> str | None:
    """Name the column of a term such as ``C(region)``, or of text or categories written bare."""
    if (name := plain_name(term)) is not None:
        is_factor = name in table and _holds_labels(table.column(name, _ROLE))
        return name if is_factor else None
    function, *rest = tokenize(term).tokens
    if (
        function.text in ("C", "factor")
        and len(rest) == 1
        and not callable(scope.get(function.text))
    ):
        name = plain_name(rest[0].text[1:-1])
    return name if name is not None and name in table else None


def _holds_labels(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype)


def _dummies(
    term: str, name: str, codes: Array, labels: pd.Index, is_complete: Array | None, scope: Scope
) -> dict[str, Coded]:
    """Evaluate the term on one row of each level. A level counts if a complete row has it."""
    counts: Array = np.ones(len(labels))
    if across.anywhere(is_complete is not None):
        known = codes if is_complete is None else codes[is_complete]
        counts = across.total(np.bincount(known[known >= 0], minlength=len(labels)))
    present = np.flatnonzero(counts) if counts.any() else np.arange(len(labels))
    codes = codes.astype(np.min_scalar_type(-len(labels) - 1))
    dummies = {}
    examples = Table(pd.DataFrame({name: labels[present]}))
    for column, values in covariate_columns([term], examples, scope).items():
        by_level = np.append(np.zeros(len(labels)), np.nan)
        by_level[present] = values
        dummies[column] = Coded(codes, by_level)
    return dummies
