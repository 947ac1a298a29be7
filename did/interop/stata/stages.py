"""did2s and did_imputation where our engines do not reach: see engines/imputation/plain_stages."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from did.engines.imputation.plain_stages import PlainStages
from did.interop.shared.coefficients import from_clusters, regression_of
from did.interop.stata import linear
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import Term, as_effect, columns_of, variables_in
from did.numerics import Array
from did.results.context import Context
from did.results.regression import Regression


def first_stage(
    data: Dataset, outcome: str, terms: Sequence[Term], treatment: str, weights: str | None
) -> PlainStages:
    """Fit on the untreated rows, and cut the data to those that can be imputed."""
    data.require(outcome, treatment, *variables_in(terms))
    if weights:
        linear.keep_positive(data, weights)
    effects = [effect for effect in map(as_effect, terms) if effect and not effect.slope]
    others = [term for term in terms if as_effect(term) not in effects]

    def fitted() -> PlainStages:
        return PlainStages.of(
            data.numbers(outcome),
            [linear.codes(data, effect.columns) for effect in effects],
            list(columns_of(data, others, keeps_bases=True).values()),
            data.numbers(weights) if weights else np.ones(len(data)),
            data.numbers(treatment) == 0,
        )

    stages = fitted()
    if (is_imputed := stages.is_imputed).all():
        return stages
    data.keep(is_imputed, "that cannot be imputed from the untreated rows")
    return fitted()


def result_of(
    title: str,
    outcome: str,
    names: list[str],
    found: tuple[Array, Array],
    data: Dataset,
    cluster: str,
) -> Regression:
    facts = {"Number of obs": f"{len(data):,}", "Standard errors": f"clustered by {cluster}"}
    main, context = names[0] if len(names) == 1 else None, Context(title, outcome, facts)
    return regression_of(
        names, main, from_clusters(*found), context, data.notes, n_rows=len(data), is_clustered=True
    )
