"""DID_M: average slopes of all switchers, where past treatment has no effect.

A switcher's slope is (Y(D_t) − Y(D_{t−1})) / ΔD. Between each two periods, a unit whose treatment
changes by ΔD is compared with those that stay at its earlier treatment. With g its change in
outcome less theirs,

    ATS = mean of g / ΔD,    WATS = Σ sign(ΔD)·g / Σ|ΔD|.

De Chaisemartin and D'Haultfœuille (2020), and sections 8.4.1 to 8.4.6 of their textbook.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.base import Fit, Summing, Table
from did.engines.direct import from_influence
from did.engines.instruments import require_first_stage, stage_table, with_strength
from did.engines.notes import redundant_covariates, shortfall
from did.engines.reading import NOT_ABSORBING
from did.engines.strands import Strands
from did.engines.switchers.histories import Histories, read_histories
from did.engines.switchers.options import OnSwitchers, dose_unit, few_switchers
from did.engines.switchers.slopes import ESTIMANDS, Conditions, Steps, find_steps
from did.engines.switchers.sums.design import keeps_periods
from did.engines.switchers.sums.did_m import SLOPES, DidMSums, gather_steps
from did.engines.thin_samples import few_clusters, few_on_a_side
from did.engines.traits import Traits, placed
from did.errors import DidError, Note, counted
from did.inference.cells import CellModel, Cells
from did.inference.estimates import Estimates
from did.inference.evidence import Offer
from did.inference.ratios import quotient
from did.numerics import Array
from did.numerics.matrices import ratio

_STAGES = ("reduced form", "first stage")  # the slopes of the outcome, and of the treatment
_WEIGHED = {"ipw": ", through weights", "dr": ", doubly robust"}


class _Slope(NamedTuple):
    """One row of the table of slopes, with each unit's influence on it."""

    key: dict[str, Any]
    estimate: float
    influence: Array


@dataclass(frozen=True, kw_only=True)
class DidM(OnSwitchers):
    """Average slopes over all changes of treatment, if past treatment has no effect.

    The row at event 0 is the effect and placebo k is event −k. ``res.details("slopes")`` has ATS
    and WATS for each direction.

    >>> import did
    >>> res = did.did_m("lwage ~ union | nr + year", did.datasets.union_wages())
    >>> round(res.att.estimate, 4)
    0.0261

    Options
    -------
    estimand : "wats" weighs switchers' slopes by the size of their change, which is DID_M; "ats"
        weighs them equally.
    placebos : the number of placebos. The k-th compares the change k periods earlier, among the
        units whose treatment stood still from then until the switch.
    lags : allow effects of that many lags, by using only units that stood still for that long.
    continuous : for a treatment that no two units share, predict the change of a switcher from
        the stayers' by a polynomial of this degree in the earlier treatment. Covariates enter the
        same regression, at their earlier values.
    estimator : how those regressors are used: a regression on the stayers ("reg"), weights on them
        ("ipw"), or both ("dr"), each as in did_multiplegt_stat, with its errors. By default it is
        the regression, with its own delta-method errors.
    extrapolate : with ``continuous``, False leaves out the switchers whose earlier treatment is
        outside the stayers' range.
    threshold : units whose treatment changes by no more than this count as stayers. It is for a
        treatment that always moves a little, and leaves a bias that grows with it.
    other_treatments : further treatments, as in "d2 + d3". Switchers and stayers must have the
        same ones, and keep them. With ``continuous``, one that takes over ten values enters the
        polynomial instead.
    instrument : column whose switches are used instead. The effect is then the slope of the
        outcome over that of the treatment, among units with the same earlier treatment too.
    """

    name = "did_m"
    offers = Offer.SCORES | Offer.REFITS | Offer.CLUSTER_SUMS
    title = "DID_M, de Chaisemartin and D'Haultfœuille (2020)"
    cites = ("dechaisemartin2020",)
    traits = Traits(compared_on=placed(3, *NOT_ABSORBING), has_counterfactual=False)

    estimand: Literal["wats", "ats"] = "wats"
    placebos: int = 1
    lags: int = 0
    continuous: int | None = None
    other_treatments: str | None = None
    instrument: str | None = None
    estimator: Literal["reg", "ipw", "dr"] | None = None
    extrapolate: bool = True
    threshold: float | None = None

    def check(self) -> None:
        super().check()
        if not (self.extrapolate or self.continuous):
            raise DidError(
                "Exact matches never extrapolate; drop extrapolate=, or add continuous=1."
            )

    def prepare(self, panel: Panel) -> Panel:
        self.refuse_unit_trends(panel)
        return super().prepare(panel)

    def estimate(self, panel: Panel) -> Fit:
        histories, outcomes, conditions = self._read(panel)
        panel = panel.complete()
        slopes: list[_Slope] = []
        notes: list[Note] = []
        steps_at = partial(find_steps, histories, outcomes, conditions, lags=self.lags)
        unit_weights = histories.mean_weights
        for lead in range(min(self.placebos + 1, len(histories.periods))):
            steps = steps_at(lead)
            if lead == 0:
                notes += [*self._unmatched(steps), *self._few(steps, histories)]
                notes += self._uneven_periods(steps, unit_weights)
            slopes += self._slopes(steps, -lead, unit_weights)
        if not slopes or slopes[0].key["event"] != 0:
            raise self._no_comparison(panel, steps_at(0))
        fit = self._fit(panel.noting(*notes), histories, slopes)
        if self.estimator == "ipw":
            fit = replace(fit, panel=fit.panel.noting(*self._imbalance(steps_at(0), histories)))
        if self.instrument or self.estimator:  # neither a ratio nor a logit is linear
            return fit
        return replace(fit, summing=self._summing(fit, histories, steps_at))

    def _no_comparison(self, panel: Panel, steps: Steps) -> DidError:
        if len(steps.unmatched) and not (len(steps.dose) or self.threshold):
            return panel.error(
                "No switcher has a control with the same earlier treatment, since no unit keeps "
                "its treatment. threshold= counts small changes as none."
            )
        return self.no_switchers(panel)

    def _fit(self, panel: Panel, histories: Histories, slopes: list[_Slope]) -> Fit:
        table = pd.DataFrame([slope.key for slope in slopes])
        is_main = self._is_main(table)
        is_row = is_main & (table["stage"] == "reduced form")
        order = np.lexsort((~is_main, ~is_row))  # cells are the first parameters
        values = np.array([slopes[k].estimate for k in order])
        influence = np.array([slopes[k].influence for k in order])
        if self.estimator:
            influence = _as_a_sample_variance(influence, panel, histories.cluster)
        estimates = from_influence(self, panel, values, influence).take(np.argsort(order))
        effects = estimates.take(np.flatnonzero(is_main & (table["event"] == 0)))  # of each stage

        rows = table[is_row]
        cells = Cells.of(
            rows["event"].to_numpy(),
            estimates.values[is_row],
            n_treated=rows["n_treated"].to_numpy(float),
            n_control=rows["n_control"].to_numpy(float),
        )
        times = panel.index.timeline.points[histories.periods]
        notes = [*self._shortfall(len(rows) - 1), *few_switchers(rows["n_treated"].min())]
        notes += [*redundant_covariates(panel), *few_clusters(panel)]
        keys = table if self.instrument else table.drop(columns="stage")
        fit = Fit(
            panel=panel.noting(*notes),
            model=CellModel(cells, len(estimates), panel.span, counts_periods=times),
            sampling=estimates.sampling,
            facts=self._facts(panel),
            overall=effects.take(np.array([0])),
            overall_name=self.estimand.upper(),
            overall_meaning=f"switchers' mean effect per unit of {dose_unit(panel)}",
            extras={SLOPES: Table(keys, estimates)},
        )
        return self._instrumented(fit, effects) if self.instrument else fit

    def _summing(self, fit: Fit, histories: Histories, steps_at: Callable[[int], Steps]) -> Summing:
        keys = fit.extras[SLOPES].keys

        def gather(strands: Strands) -> DidMSums:
            events = tuple(
                gather_steps(fit.panel, histories.periods, strands, steps_at(-event), slopes)
                for event, slopes in keys.groupby("event", sort=False)
            )
            return DidMSums(events, cells=np.flatnonzero(self._is_main(keys)))

        # With regressors, a deletion can leave some switchers of a place without a prediction.
        has_regressors = bool(fit.panel.covariates or self.continuous)
        seen = np.broadcast_to(histories.seen, histories.outcome.shape)
        exact = (
            not has_regressors
            and fit.panel.n_clusters > 2
            and keeps_periods(seen, histories.cluster, np.ones(len(seen)))
        )
        return Summing(gather, exact=exact, quick=exact)

    def _is_main(self, keys: pd.DataFrame) -> pd.Series:
        return (keys["switchers"] == self.switchers) & (keys["estimand"] == self.estimand)

    def _read(self, panel: Panel) -> tuple[Histories, list[Array], Conditions]:
        """Return the histories of what switches, the outcomes, and what comparisons hold equal."""
        covariates = {name: panel.index.full(values) for name, values in panel.covariates.items()}
        if self.instrument:  # the treatment is then a second outcome, and is read as a covariate
            covariates[""] = panel.treatment * 1.0
            design = replace(panel.design, treatment=panel.columns["instrument"])
            panel = replace(panel.complete(), design=design)
        histories = read_histories(replace(panel, covariates=covariates), self.name)
        size = len(panel.covariates)
        regressors, doses = histories.covariates[:size], histories.covariates[size:]
        conditions = Conditions(
            doses,
            histories.others,
            regressors,
            self.continuous,
            self.threshold or 0,
            self.extrapolate,
        )
        return histories, [histories.outcome, *doses], conditions

    def _slopes(self, steps: Steps, event: int, unit_weights: Array) -> Iterator[_Slope]:
        """Yield ATS and WATS, for each direction and stage."""
        for side in ("both", "in", "out") if self.switchers == "both" else (self.switchers,):
            chosen = steps.on_side(side)
            if not chosen.any():
                continue
            counts = {"n_treated": chosen.sum(), "n_control": steps.stayers_for(chosen).sum()}
            weighed = (
                steps.by_units_kept(chosen, unit_weights) if self.estimator and not event else steps
            )
            for estimand in ESTIMANDS:
                for outcome, stage in enumerate(_STAGES[: len(steps.gaps)]):
                    key = {"event": event, "switchers": side, "estimand": estimand, "stage": stage}
                    slope = weighed.slope(
                        outcome, chosen, estimand, self.estimator, len(unit_weights)
                    )
                    yield _Slope(key | counts, *slope)

    def _uneven_periods(self, steps: Steps, unit_weights: Array) -> list[Note]:
        chosen = steps.on_side(self.switchers)
        if not (self.estimator and chosen.any()):
            return []
        shares = steps.share_kept(chosen, unit_weights)[chosen]
        message = (
            "With estimator=, as in R, a period counts for more when more units are left out of "
            f"it, here up to {shares.max() / shares.min():.1f} times as much. If effects change "
            f"over time, that is not the switchers' {self.estimand.upper()}; the default gives it."
        )
        return [Note("uneven periods", message)] if shares.max() > 1.25 * shares.min() else []

    def _instrumented(self, fit: Fit, stages: Estimates) -> Fit:
        panel, used = fit.panel, fit.panel.index.full(fit.panel.used)
        spreads = [
            np.std(values[used]) for values in (panel.treatment, panel.columns["instrument"])
        ]
        require_first_stage(panel, stages.values[1], float(spreads[0] / spreads[1]))
        rows = f"the reduced form, per unit of {self.instrument}; details('slopes') has both stages"
        return replace(
            fit,
            facts=fit.facts | {"Rows": rows},
            overall=quotient(stages),
            overall_name=f"IV-{fit.overall_name}",
            overall_meaning=f"compliers' mean effect per unit of {dose_unit(panel)}",
            extras=fit.extras | stage_table(stages),
        )

    def concluded(self, fit: Fit) -> Fit:
        return with_strength(fit, self.alpha) if self.instrument else fit

    def _facts(self, panel: Panel) -> dict[str, str]:
        control = f"units that stay at the switcher's earlier {self.instrument or 'treatment'}"
        if self.continuous:
            control = f"stayers, by a degree-{self.continuous} polynomial in earlier treatments"
        if self.estimator in _WEIGHED:
            control += _WEIGHED[self.estimator]
        if self.threshold:
            control += f", where a change of {self.threshold:g} or less counts as none"
        if self.lags:
            control += f", unchanged for {counted(self.lags, 'period')} before"
        if self.other_treatments:
            control += f", with the same unchanged {self.other_treatments}"
        if panel.covariates:
            control += ", adjusted for the covariates' earlier values"
        return {
            "Comparison group": control,
            "Base period": "varying: each period is compared with the one before it",
            "Event time": "observed periods since any switch; counts are of unit-periods",
        }

    def _few(self, steps: Steps, histories: Histories) -> list[Note]:
        cluster = steps.unit if histories.cluster is None else histories.cluster[steps.unit]
        moving = self.on_side(np.sign(steps.dose))
        staying = steps.stayers_for(moving)
        return few_on_a_side(*(len(np.unique(cluster[side])) for side in (moving, staying)))

    def _unmatched(self, steps: Steps) -> list[Note]:
        lost = int(np.sum(self.on_side(np.sign(steps.unmatched))))
        message = (
            f"Left out: {counted(lost, 'change')} of treatment with no unit that stays at the "
            "same earlier treatment to compare with."
        )
        return [Note("no stayers", message, cells=lost)] if lost else []

    def _imbalance(self, steps: Steps, histories: Histories) -> list[Note]:
        chosen, n_units = steps.on_side(self.switchers), len(histories.outcome)
        (weighted, _), (robust, influence) = (
            steps.slope(0, chosen, self.estimand, estimator, n_units) for estimator in ("ipw", "dr")
        )
        message = (
            f"The weights leave the stayers unlike the switchers, which the errors ignore: "
            f"estimator='dr' corrects the slope from {weighted:.4g} to {robust:.4g}."
        )
        is_material = abs(weighted - robust) > np.linalg.norm(influence) / 3 + 1e-9 * abs(robust)
        return [Note("imbalance", message)] if is_material else []

    def _shortfall(self, obtained: int) -> list[Note]:
        wanted = None if self.placebos == DidM.placebos else self.placebos
        return shortfall("placebo", wanted, obtained, "no units stood still for longer")


def _as_a_sample_variance(influence: Array, panel: Panel, cluster: Array | None) -> Array:
    """Centre the clusters' influence, and divide its squares by one cluster fewer."""
    in_use, n_clusters = (panel.rows_by_unit > 0) * 1.0, panel.n_clusters
    shares = in_use if cluster is None else ratio(in_use, np.bincount(cluster, in_use)[cluster])
    centred = influence - influence.sum(axis=1, keepdims=True) * shares / n_clusters
    return np.asarray(centred * np.sqrt(n_clusters / max(n_clusters - 1, 1)))
