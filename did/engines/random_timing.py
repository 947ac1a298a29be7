"""The efficient estimator for a roll-out whose dates were assigned at random.

The estimand is ATE(g, t), the mean over all units of the effect in period t of adopting in g, and
any average of those. Under random timing a plain difference of means estimates it,

    θ(g, t) = Ȳ_gt − the mean in t of the cohorts that adopt after both g and t.

DID subtracts the same difference X in the period before g. This estimator subtracts βX, with the β
that gives each reported average its least variance; ``inference.randomised`` has the formulas.

Roth and Sant'Anna (2023), "Efficient estimation for staggered rollout designs", Journal of
Political Economy Microeconomics 1(4).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from did.data.panel import Panel
from did.engines.base import Fit, Method, Table, event_unit
from did.engines.traits import Traits
from did.errors import DidError, Note, counted
from did.inference.cells import CellModel, Cells
from did.inference.estimates import Estimates
from did.inference.evidence import Offer
from did.inference.randomised import Randomised
from did.numerics import Array, Matrix
from did.numerics.matrices import assemble, ratio
from did.progress import track

SMALL_COHORT = 30
_ASSUMPTION = "the dates were assigned at random, which is more than parallel trends"


@dataclass(frozen=True, kw_only=True)
class RandomTiming(Method):
    """Roth and Sant'Anna's efficient estimator, for adoption dates that were assigned at random.

    >>> import did
    >>> res = did.random_timing("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> round(res.att.estimate, 4), round(res.att.std_error, 4)
    (0.1676, 0.0354)

    It is biased if the cohorts differ in their levels; ``did.balance_test`` checks that. Each row
    and each overall effect is adjusted by itself, so the overall effect is not exactly the rows'
    mean. It needs a balanced panel, and takes no covariates, weights, clusters or bootstrap.

    Options
    -------
    control : compare with all the "not_yet" treated, or with the "last" cohort alone.
    efficient : False subtracts the whole difference before adoption, as DID does.
    permutations : a number of random reassignments for Fisher's test of no effect, by the overall
        effect's t statistic. ``details("permutation_test")`` has its p-value.
    """

    name = "random_timing"
    title = "Efficient estimator under random timing, Roth and Sant'Anna (2023)"
    cites = ("roth2023efficient",)
    traits = Traits(assumption="random timing", has_counterfactual=False)
    takes_cross_sections = False
    offers = Offer.ASSIGNMENT

    control: Literal["not_yet", "last"] = "not_yet"
    efficient: bool = True
    permutations: int | None = None
    vcov: Any = "design"

    def check(self) -> None:
        super().check()
        if self.weights or not self.panel:
            raise DidError(
                "random_timing takes no weights= or panel=False: the units were randomised all "
                "alike. Give one row for each unit and period."
            )
        if self.permutations is not None and self.permutations < 20:
            raise DidError("permutations is a number of draws, 20 or more; try 999.")

    def require_joint_errors(self) -> None:
        raise DidError("random_timing adjusts each outcome by its own past. Fit one at a time.")

    def estimate(self, panel: Panel) -> Fit:
        panel = _sample(panel)
        present = np.flatnonzero(panel.cohort_sizes)
        dates, sizes = panel.cohorts.dates[present], panel.cohort_sizes[present]
        units = np.flatnonzero(panel.rows_by_unit)
        paths = panel.laid_out(panel.outcome)[units[np.argsort(panel.cohorts.code[units])]]
        paths -= paths.mean(axis=0)
        cells, contrasts = self._contrasts(dates, sizes, panel.times)
        n_before = int(np.searchsorted(panel.times, dates[0]))
        design = Randomised.of(paths, contrasts, sizes, n_before, self.efficient)
        cells = replace(cells, estimate=np.where(cells.reference, 0, design.values[: len(cells)]))
        extras = {}
        if self.permutations:
            test = self._permutation_test(paths, design, cells)
            extras["permutation_test"] = Table(test, shown=True)
        return Fit(
            panel=panel.noting(*_small_cohorts(sizes), *self._overfitted(sizes, n_before)),
            model=CellModel(cells, 2 * len(cells), panel.span),
            sampling=self.variance.measure(design).sampling,
            facts=self._facts(panel),
            extras=extras,
        )

    def _contrasts(self, dates: Array, sizes: Array, times: Array) -> tuple[Cells, Matrix]:
        """Return the cells, and (cohorts, periods) × the cells and then their baselines."""
        is_cell = (dates < dates[-1])[:, None] & (dates <= times[-1])[:, None] & (times < dates[-1])
        cohort, period = np.nonzero(is_cell)
        base = np.searchsorted(times, dates[cohort]) - 1
        is_control = dates > np.maximum(dates[cohort], times[period])[:, None]
        if self.control == "last":
            is_control &= dates == dates[-1]
        n_control = is_control @ sizes
        shares = -ratio(is_control * sizes, n_control[:, None])
        shares[np.arange(len(cohort)), cohort] = 1
        cell, member = np.nonzero(shares)
        entries = [
            (member * len(times) + when[cell], first + cell, shares[cell, member])
            for first, when in ((0, period), (len(cohort), base))
        ]
        cells = Cells.of(
            times[period] - dates[cohort],
            np.zeros(len(cohort)),
            cohort=dates[cohort],
            time=times[period],
            mass=sizes[cohort] * 1.0,
            n_treated=sizes[cohort] * 1.0,
            n_control=n_control * 1.0,
            reference=period == base,
        )
        return cells, assemble(entries, (len(dates) * len(times), 2 * len(cells)))

    def _permutation_test(self, paths: Array, design: Randomised, cells: Cells) -> pd.DataFrame:
        """Studentising keeps the test valid, in large samples, where only the mean effect is 0."""
        weights = cells.mass * (cells.event >= 0)
        overall = design.contrasts @ sparse.block_diag([weights[:, None] / weights.sum()] * 2)

        def statistic(rows: Array) -> float:
            drawn = Randomised.of(rows, overall, design.sizes, design.n_before, self.efficient)
            raw = Estimates.of_parameters(
                drawn.values[:1], 2, self.variance.measure(drawn).sampling
            )
            effect = drawn.adjusted(raw)
            return float(effect.values[0] / effect.std_errors[0])

        rng, count = np.random.default_rng(self.seed), self.permutations or 0
        paths = np.vstack([_sorted(rows) for rows in np.split(paths, np.cumsum(design.sizes)[:-1])])
        observed = statistic(paths)
        drawn = np.abs(
            [statistic(rng.permutation(paths)) for _ in track(range(count), "Permuting")]
        )
        as_large = np.count_nonzero(~(drawn < abs(observed) * (1 - 1e-10)))
        p_value = (1 + as_large) / (1 + count) if np.isfinite(observed) else np.nan
        return pd.DataFrame({"permutations": [count], "statistic": observed, "p_value": p_value})

    def _overfitted(self, sizes: Array, n_before: int) -> list[Note]:
        """The default variance regresses, within each cohort, on all periods before adoption."""
        if self.vcov == "neyman" or 4 * n_before <= sizes.min():
            return []
        message = (
            f"A cohort has only {sizes.min()} units for {counted(n_before, 'period')} before any "
            "adoption. The default variance then takes off too much, so errors are too small, or "
            "NaN where nothing is left. Use vcov='neyman'."
        )
        return [Note("overfitted variance", message)]

    def _facts(self, panel: Panel) -> dict[str, str]:
        share = "the most precise share" if self.efficient else "all"
        return {
            "Assumption": _ASSUMPTION,
            "Comparison group": "not yet treated"
            if self.control == "not_yet"
            else "the last cohort",
            "Base period": f"the period before adoption; {share} of its gap is subtracted",
            "Event time": event_unit(panel),
        }


def _sorted(paths: Array) -> Array:
    """Order units by their outcomes, so that their labels cannot change the draws."""
    return np.asarray(paths[np.lexsort(paths.T)])


def _sample(panel: Panel) -> Panel:
    if panel.covariates or panel.effects:
        raise DidError(
            "random_timing takes no covariates or further effects, which random dates do not need. "
            "If dates were drawn within strata, fit with by=."
        )
    panel = panel.complete()
    panel = panel.drop_units(
        panel.rows_by_unit < len(panel.periods), "unbalanced", "that lack a period"
    )
    code, dates = panel.cohorts.code, panel.cohorts.dates
    why = "that have no period before their treatment"
    panel = panel.drop_units(dates[code] <= panel.span[0], "always treated", why)
    why = "that are alone in their cohort, whose variance is then unknown"
    panel = panel.drop_units(panel.cohort_sizes[code] == 1, "one-unit cohort", why)
    present = dates[panel.cohort_sizes > 0]
    times = panel.times
    if len(present) < 2 or not np.any((times >= present[0]) & (times < present[-1])):
        raise panel.error("No period has both a treated cohort and one that is not yet treated.")
    return panel


def _small_cohorts(sizes: Array) -> list[Note]:
    cohorts = counted(int(np.sum(sizes < SMALL_COHORT)), "cohort")
    message = (
        f"With fewer than {SMALL_COHORT} units in {cohorts}, intervals can be too narrow. "
        "vcov='neyman' is safer, and permutations=999 gives a test that is exact."
    )
    return [Note("small cohorts", message)] if sizes.min() < SMALL_COHORT else []
