"""The panel that a factor model needs, and what makes it too thin."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from did.data.panel import Clustering, Panel
from did.engines.comparison import with_comparison_group
from did.engines.synthetic.study import Study
from did.errors import DidError, Note, counted, listing
from did.numerics import Array
from did.numerics.collinearity import independent_columns

FEW_PERIODS = 10


def with_whole_units(panel: Panel, method: str, has_subgroups: bool) -> Panel:
    """Refuse any layout but units × periods, and cluster on the units unless told otherwise."""
    if panel.spec.fixed_effects or not panel.index.is_grid:
        raise DidError(
            f"{method} takes one row for each unit and period, and no further fixed "
            "effects or trends. method='imputation' allows them."
        )
    if panel.clusters[0].codes is None:
        panel = replace(panel, clusters=(Clustering.of_units(panel.spec.unit, panel.index),))
    if has_subgroups and not panel.clusters[0].is_unit:
        raise DidError(
            f"{method} cannot combine cluster= with by=, and by= must be fixed for each unit."
        )
    return panel


def balanced(panel: Panel, method: str, fewest: int) -> tuple[Panel, Array]:
    """Return the balanced panel, and the cohorts' dates with infinity for the controls."""
    panel = panel.complete()
    has_gaps = panel.rows_by_unit < len(panel.periods)
    panel = panel.drop_units(has_gaps, "unbalanced", "that lack a period")
    return _with_histories(*with_comparison_group(panel, anticipation=0)[:2], method, fewest)


def with_gaps(panel: Panel, method: str, fewest: int) -> tuple[Panel, Array]:
    """The same with every row whose unit and period the untreated rows tie together."""
    from scipy.sparse.csgraph import connected_components

    panel, dates, _ = with_comparison_group(panel.complete(), anticipation=0)
    untreated = panel.index.full(panel.used & ~_treated_rows(panel, dates))
    links = sparse.csr_array(untreated)
    piece = connected_components(sparse.block_array([[None, links], [links.T, None]]))[1]
    is_untied = piece[: len(untreated), None] != piece[len(untreated) :]
    why = "whose unit and period no untreated rows connect"
    panel = panel.drop(is_untied, "not imputed", why)
    return _with_histories(panel, dates, method, fewest)


def _treated_rows(panel: Panel, dates: Array) -> Array:
    return np.asarray(panel.index.timeline.points >= dates[panel.cohorts.code, None])


def _with_histories(panel: Panel, dates: Array, method: str, fewest: int) -> tuple[Panel, Array]:
    dates[dates > panel.span[1]] = np.inf
    n_before = panel.index.count_by_unit(panel.used & ~_treated_rows(panel, dates))
    is_short = np.isfinite(dates[panel.cohorts.code]) & (n_before < fewest)
    why = f"with fewer than {fewest} periods before treatment"
    panel = panel.drop_units(is_short, "short history", why)
    if not panel.cohort_sizes[np.isfinite(dates)].any():
        raise panel.error("No treated unit is left to compare with the controls.")
    if panel.cohort_sizes[np.isinf(dates)].sum() < fewest:
        raise panel.error(f"{method} needs at least {fewest} never-treated units.")
    return panel, dates


def require_varying_covariates(panel: Panel, study: Study) -> None:
    if panel.covariates:
        require_independent(panel, study.within_controls()[1].reshape(-1, len(panel.covariates)))


def require_independent(panel: Panel, within: Array) -> None:
    """``within`` is rows × covariates, net of unit and period effects."""
    kept = independent_columns(within.T @ within)
    lost = [name for name, is_kept in zip(panel.covariates, kept, strict=True) if not is_kept]
    if lost:
        raise panel.error(
            f"Among the controls, unit and period effects and the other covariates explain "
            f"{listing(lost)}. Covariates are regressed out, not matched on: leave these out."
        )


def short_histories(panel: Panel, study: Study) -> list[Note]:
    if study.starts[0] >= FEW_PERIODS:
        return []
    message = (
        f"Cohort {panel.cohorts.name(study.dates[0])} has only "
        f"{counted(study.starts[0], 'period')} before treatment. The method relies on many, and "
        "with few it removes only part of the bias."
    )
    return [Note("few periods", message)]
