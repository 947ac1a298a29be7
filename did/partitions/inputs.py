"""What a partition needs to evaluate a formula: its columns, and the caller's constants."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
import pandas as pd

from did.data.condensing import label_columns
from did.data.load import NUMERIC_COLUMNS, TERM_LISTS, as_the_table_spells
from did.data.table import Table
from did.data.terms import Scope, Terms
from did.formula import Spec
from did.formula.parser import column_names
from did.partitions.support import refusal

_FUNCTIONS = {"I", "C", "factor", "abs", "exp", "sqrt", "log", "log1p", "log2", "log10"}
_FUNCTIONS |= {"np.where", "np.clip", "np.round", "Treatment", "contr.treatment"}
_METHODS = {"fillna", "isna", "notna", "isnull", "notnull", "isin", "between", "clip", "round"}
_ATTRIBUTES = {"dt", "year", "quarter", "month", "day", "dayofweek"}


def as_spelt(spec: Spec, names: list[str], scope: Scope) -> Spec:
    return as_the_table_spells(spec, _header(names), scope)[0]


def _header(names: list[str]) -> Table:
    return Table(pd.DataFrame([names], columns=names))


def inputs(spec: Spec, names: list[str], scope: Scope) -> tuple[list[str], dict[str, Any]]:
    """Return the columns that the formula uses, the unit first, and the constants that it names."""
    table, spec = _header(names), as_spelt(spec, names, scope)
    columns = _named_columns(spec, table)
    constants: dict[str, Any] = {}
    written = [(spec.outcome, "the outcome"), (spec.treatment or "1", "the treatment")]
    written += [(term, "a covariate") for term in spec.covariates]
    for term, role in written:
        terms = Terms([term], role, table, scope)
        for factor in terms.expressions():
            if not _is_by_row(ast.parse(factor, mode="eval").body, terms, scope, constants):
                what = f"{term}, which may depend on other rows than its own"
                raise refusal(what, "Compute it as a column first")
        columns += [table.column(name, role)[0] for name in terms.columns]
    return list(dict.fromkeys(columns)), constants


def _named_columns(spec: Spec, table: Table) -> list[str]:
    """List the columns that are named outright, and not within a term."""
    for option in (*TERM_LISTS, *NUMERIC_COLUMNS):
        if spec.option(option):
            raise refusal(f"{option}=")
    roles = label_columns(spec, table)
    if name := spec.option("weights"):
        roles[name] = "the weights"
    cluster = spec.option("cluster") or spec.unit
    if isinstance(cluster, str):
        cluster = [cluster] if cluster in table else column_names(cluster)
    if spec.option("panel", True) and (len(set(cluster)) > 1 or spec.time in cluster):
        raise refusal(f"clustering on {' and '.join(cluster)}", "Use clusters of whole units")
    # The table holds each column's name as the files spell it, accents included.
    return [table.column(name, role)[0] for name, role in roles.items()]


def _is_by_row(node: ast.AST, terms: Terms, scope: Scope, constants: dict[str, Any]) -> bool:
    """Say whether each row's value depends on that row alone, and gather the constants."""

    def all_are(*nodes: ast.AST) -> bool:
        return all(_is_by_row(child, terms, scope, constants) for child in nodes)

    match node:
        case ast.Constant():
            return True
        case ast.Name(name) if not terms.is_column(name):
            if name not in scope:
                raise terms.missing(name)
            constants[name] = value = scope[name]
            return np.isscalar(value) or isinstance(value, pd.Timestamp)
        case ast.Name():
            return True
        case ast.BinOp(left, operator, right):
            return not isinstance(operator, ast.MatMult) and all_are(left, right)
        case ast.UnaryOp(_, operand):
            return all_are(operand)
        case ast.Compare(left, [operator], [right]):
            return not isinstance(operator, ast.In | ast.NotIn) and all_are(left, right)
        case ast.List(items) | ast.Tuple(items):
            return all(_is_literal(item) for item in items)
        case ast.Attribute(ast.Name("np"), "inf" | "nan" | "pi"):
            return True
        case ast.Attribute(owner, name):
            return name in _ATTRIBUTES and all_are(owner)
        case ast.Call(ast.Attribute(owner, name), arguments, []) if name in _METHODS and (
            ast.unparse(owner) != "np"
        ):
            is_fixed = name != "isin" or all(map(_is_literal, arguments))
            return is_fixed and all_are(owner, *arguments)
        case ast.Call(function, arguments, keywords):
            values = (keyword.value for keyword in keywords)
            return _is_known(ast.unparse(function), scope) and all_are(*arguments, *values)
    return False


def _is_known(function: str, scope: Scope) -> bool:
    """Say whether a function works by row, and is not hidden by one of the caller's."""
    if function.startswith("np."):
        ufunc = getattr(np, function.removeprefix("np."), None)
        return function in _FUNCTIONS or (isinstance(ufunc, np.ufunc) and not ufunc.signature)
    callers = scope.get(function)
    is_hidden = callable(callers) and callers is not getattr(np, function, None)
    return function in _FUNCTIONS and not is_hidden


def _is_literal(node: ast.AST) -> bool:
    return not any(isinstance(child, ast.Name) for child in ast.walk(node))
