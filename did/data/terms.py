"""Evaluate the outcome, treatment and covariate terms on a table."""

from __future__ import annotations

import builtins
import keyword
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from did.data.lags import Lag
from did.data.table import Table, factorize, numbers
from did.data.widths import TooWide, check_requested_width, check_width
from did.errors import DidError
from did.formula.terms import plain_name, respell
from did.formula.tokens import Token, quote
from did.numerics import Array, across

Scope = Mapping[str, Any]

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_ALIAS = re.compile(r"_column_(\d+)_")
_MULTIPLIES = re.compile(r"\*|<<|pow|prod|mul|square|reciprocal")
_HANDLES_MISSING = re.compile(r"\b(fillna|isna|notna|isnull|notnull|isnan|nan_to_num)\b")


def single_term(term: str, role: str, table: Table, scope: Scope) -> Array:
    """Evaluate a term that must be one column of numbers."""
    name = plain_name(term)
    if name is not None and name in table:
        return numbers(table.column(name, role), role)
    return Terms([term], role, table, scope).one_column()


def covariate_columns(
    terms: Sequence[str], table: Table, scope: Scope, role: str = "a covariate"
) -> dict[str, Array]:
    """Expand the covariates as beside an intercept. Rows with a missing input are NaN."""
    names = [plain_name(term) or "" for term in terms]
    if all(name in table and table.column(name, role).dtype.kind in "biuf" for name in names):
        return {name: numbers(table.column(name, role), role) for name in names}
    return Terms(terms, role, table, scope).evaluate()


class Terms:
    """Terms in which every column has been renamed, so that no name can collide or run."""

    def __init__(self, terms: Sequence[str], role: str, table: Table, scope: Scope) -> None:
        self._written = " + ".join(terms)
        self._role, self._table, self._scope = role, table, scope
        self._inputs: list[str | Lag] = []
        self._lagged: dict[Lag, Terms] = {}
        self._others: list[str] = []
        respelled = [respell(term, self._alias, self._alias_of_lag) for term in terms]
        self._formula = " + ".join(["1", *respelled])

    @property
    def columns(self) -> list[str]:
        """The table's columns that the terms use, also within lags."""
        names = [name for name in self._inputs if isinstance(name, str)]
        return list(dict.fromkeys(chain(names, *(t.columns for t in self._lagged.values()))))

    def _alias(self, name: str, quoted: bool) -> str:
        column = name
        while not quoted and column not in self._table and "." in column:
            column = column.rpartition(".")[0]  # x.dt.year is an attribute of x
        if column in self._table:
            return self._alias_of(column) + name[len(column) :]
        if quoted:
            raise self._table.missing_column(name, self._role)
        self._others.append(name)
        return name

    def _alias_of_lag(self, function: Token, arguments: Token) -> str | None:
        lag = Lag.of(function, arguments, self._scope)
        if lag is None:
            return None
        term = lag.expression if plain_name(lag.expression) else f"I({lag.expression})"
        self._lagged[lag] = Terms([term], self._role, self._table, self._scope)
        return self._alias_of(lag)

    def _alias_of(self, source: str | Lag) -> str:
        if source not in self._inputs:
            self._inputs.append(source)
        return f"_column_{self._inputs.index(source)}_"

    def _restore(self, text: str) -> str:
        def written(match: re.Match[str]) -> str:
            source = self._inputs[int(match[1])]
            return source.text if isinstance(source, Lag) else quote(source)

        return _ALIAS.sub(written, text)

    def is_column(self, name: str) -> bool:
        return bool(_ALIAS.fullmatch(name))

    def missing(self, name: str) -> DidError:
        return self._table.missing_column(name, self._role)

    def expressions(self) -> list[str]:
        """List the Python expressions that the terms multiply."""
        expressions = set(self._factor_expressions)
        for lag, terms in self._lagged.items():
            expressions.update(terms.expressions(), filter(None, [lag.variable]))
        return sorted(expressions)

    @property
    def _factor_expressions(self) -> list[str]:
        return sorted({factor.expr for term in self._parsed for factor in term.factors} - {"1"})

    def missing_inputs(self) -> dict[str, Array]:
        """Mark the missing values of each column or lag."""
        frame = _all_ordinary(self._frame())
        names = [source.text if isinstance(source, Lag) else source for source in self._inputs]
        return {
            name: frame[alias].isna().to_numpy() for name, alias in zip(names, frame, strict=True)
        }

    def _frame(self) -> pd.DataFrame:
        columns = {self._alias_of(source): self._read(source) for source in self._inputs}
        return pd.DataFrame(columns, pd.RangeIndex(self._table.n_rows), copy=False)

    def _read(self, source: str | Lag) -> pd.Series:
        table = self._table
        if isinstance(source, str):
            return table.column(source, self._role)
        name = plain_name(source.expression)
        if name is not None and name in table:
            column = table.column(name, self._role)
        else:
            column = pd.Series(self._lagged[source].one_column())
        return source.of_column(column, table.earlier_rows(source.periods))

    def one_column(self) -> Array:
        columns = self.evaluate()
        if len(columns) != 1 or "[T." in next(iter(columns)).replace("[T.True]", ""):
            raise DidError(
                f"{self._written} ({self._role}) must be one column of numbers, but it expands to "
                f"{', '.join(list(columns)[:4]) or 'nothing'}."
            )
        return next(iter(columns.values()))

    def evaluate(self) -> dict[str, Array]:
        local = self._frame()
        if not across.is_partitioned():
            return self._evaluate(_all_ordinary(local))
        # Beside one row of each level, from any partition, all partitions make the same dummies.
        rows = [local, across.examples(local.dropna()[:1].reset_index(drop=True), "rows")]
        rows += self._one_of_each_level(pd.concat(rows, ignore_index=True))
        frame = _all_ordinary(pd.concat(rows, ignore_index=True))
        return {name: values[: len(local)] for name, values in self._evaluate(frame).items()}

    def _one_of_each_level(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        """A level counts only if some row of it has all terms, so both kinds of row are kept."""
        with self._explained():
            factors = self._factors(_all_ordinary(rows))
        is_valid = np.ones(len(rows), dtype=bool)
        for values, _ in factors.values():
            is_valid &= values.notna().to_numpy()
        examples = []
        for factor, (values, is_labels) in factors.items():
            if is_labels or values.dtype.kind == "b":
                keys = pd.DataFrame({"level": values, "valid": is_valid}).drop_duplicates()
                chosen = rows.loc[keys.index].set_axis([f"{a} {b}" for a, b in keys.to_numpy()])
                examples.append(across.examples(chosen, f"levels of {self._restore(factor)}"))
        return examples

    def _evaluate(self, frame: pd.DataFrame) -> dict[str, Array]:
        complete = frame.notna().all(axis=1).to_numpy()
        if not complete.any():
            empty = [self._restore(name) for name in frame if across.everywhere(frame[name].isna())]
            raise DidError(f"No row has a value for {', '.join(empty) or self._written}.")
        self._check_labels(frame)
        try:
            matrix = self._matrix(frame)
        except DidError as error:
            if complete.all() or isinstance(error, TooWide):
                raise
            matrix = frame[:0]
        if matrix.empty and not complete.all():  # a transform such as poly() needs whole columns
            matrix = self._matrix(frame[complete])
        rows = matrix.index.to_numpy()
        # As in R, I(x > 0) is missing where x is.
        kept = slice(None) if _HANDLES_MISSING.search(self._written) else complete[rows]
        columns = {}
        for name in matrix.columns[1:]:
            values = np.full(len(frame), np.nan)
            values[rows[kept]] = matrix[name].to_numpy(dtype=float)[kept]
            columns[self._restore(name)] = values
        return columns

    def _check_labels(self, frame: pd.DataFrame) -> None:
        """Refuse to make dummies of numbers that happen to be stored as text, unless asked to."""
        for alias in frame.columns[frame.dtypes == np.dtype(object)]:
            labels = pd.Series(frame[alias].dropna().unique()[:1000])
            is_number = pd.to_numeric(labels, errors="coerce").notna()
            is_bare = re.search(rf"(^|[-+*:/]|[-+*:/ ]\()\s*{alias}(?!\.)", self._formula)
            if is_bare and is_number.mean() > 0.5:
                name = self._restore(alias)
                stray = ""
                if not is_number.all():
                    stray = f", because of {labels[~is_number].iloc[0]!r}"
                raise DidError(
                    f"{name} holds numbers but is stored as text{stray}. Convert it with "
                    f"pd.to_numeric, or write C({name}) if its values are categories."
                )

    @property
    def _context(self) -> dict[str, Any]:
        from formulaic.transforms import TRANSFORMS

        further = {"factor": TRANSFORMS["C"], "sqrt": np.sqrt, "log1p": np.log1p, "log2": np.log2}
        # A variable called C or I in the caller's notebook must not hide the transform.
        outer = {k: v for k, v in self._scope.items() if k not in TRANSFORMS or callable(v)}
        return {**TRANSFORMS, **further, **outer}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                yield
        except TooWide:
            raise
        except Exception as error:  # the terms are the user's own Python
            raise self._explain(error, {*self._context, *dir(builtins)}) from None

    @cached_property
    def _parsed(self) -> Any:
        import formulaic

        with self._explained():
            return formulaic.Formula(self._formula)

    def _matrix(self, frame: pd.DataFrame) -> pd.DataFrame:
        import formulaic

        formula = self._parsed
        with self._explained():
            frame = self._without_overflow(frame)
            check_width(formula, self._factors(frame), len(frame), self._written)
            matrix = formulaic.model_matrix(formula, frame, context=self._context)
            matrix = pd.DataFrame(matrix).astype(float)
        if list(matrix.columns[:1]) != ["Intercept"]:
            raise DidError(f"{self._written} removes the intercept, which the fixed effects hold.")
        return matrix

    def _without_overflow(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Whole numbers stay so, for the names of their levels, unless their arithmetic fails."""
        for factor in filter(_MULTIPLIES.search, self._factor_expressions):
            aliases = {match[0] for match in _ALIAS.finditer(factor)}
            real = frame.astype({name: float for name in aliases if frame[name].dtype.kind == "i"})
            check_requested_width(factor, self._context, len(frame), self._written)
            if across.anywhere(_evaluates_otherwise(factor, self._context, frame, real)):
                frame = real
        return frame

    def _factors(self, frame: pd.DataFrame) -> dict[str, tuple[Any, bool]]:
        """Evaluate each expression, and say whether its values are labels."""
        factors, names = {}, {**self._context, **dict(frame.items())}
        for factor in self._factor_expressions:
            check_requested_width(factor, names, len(frame), self._written)
            values = _evaluated(factor, names)
            kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
            values, is_labels = getattr(values, "__wrapped__", values), False
            if not isinstance(values, dict) and np.ndim(values) <= 1:
                values = pd.Series(values)
                is_labels = "categorical" in str(kind).lower() or values.dtype.kind not in "biuf"
            factors[factor] = values, is_labels
        return factors

    def _explain(self, error: Exception, known: set[str]) -> DidError:
        for name in self._others:
            if name.partition(".")[0] not in known and not keyword.iskeyword(name):
                return self._table.missing_column(name, self._role)
        cause = error.__cause__ or error
        detail = self._restore(str(cause).partition("\n")[0])
        return DidError(f"Cannot evaluate {self._written}: {type(cause).__name__}: {detail}")


def _evaluated(factor: str, names: Mapping[str, Any]) -> Any:
    from formulaic import ModelSpec
    from formulaic.utils.stateful_transforms import stateful_eval

    return stateful_eval(factor, names, {}, {}, ModelSpec(formula=[]))


def _evaluates_otherwise(
    factor: str, context: Mapping[str, Any], whole: pd.DataFrame, real: pd.DataFrame
) -> bool:
    """Say whether real numbers give an answer that whole ones do not."""

    def values(frame: pd.DataFrame) -> Array | None:
        try:
            return np.asarray(_evaluated(factor, {**context, **dict(frame.items())}), dtype=float)
        except Exception:  # the terms are the user's own Python
            return None

    if whole.dtypes.equals(real.dtypes) or (exact := values(real)) is None:
        return False
    wrapped = values(whole)
    return wrapped is None or not np.allclose(wrapped, exact, rtol=1e-9, atol=0, equal_nan=True)


def _all_ordinary(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: _ordinary(column) for name, column in frame.items()}, frame.index)


def _ordinary(column: pd.Series) -> pd.Series:
    """Use types that formulaic reads correctly, and in which sums cannot wrap around."""
    if column.dtype.kind in "biuf":
        values = numbers(column, "")
        if values.dtype.kind == "b":
            return pd.Series(values)
        is_small = values.dtype.kind in "iu" and np.abs(values.astype(float)).max() < 2**15
        return pd.Series(values.astype(np.int64 if is_small else float, copy=False))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind in "Mm":
        return column
    codes, labels = factorize(column)
    if pd.api.types.infer_dtype(labels) in _NUMBERS:
        return pd.Series(numbers(column, ""))
    return pd.Series(np.array([*labels, None], dtype=object)[codes], dtype=object)
