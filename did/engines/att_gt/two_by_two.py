"""The two-by-two estimators of the ATT with covariates, and their influence functions.

With ΔY the change in the outcome, m(X) its regression among the comparison units and p(X) the
logit of treatment, let E₁ be the mean over the treated, and E₀ that over the comparison units
weighted by their odds p/(1 − p). Then

    reg = E₁[ΔY − m(X)],    ipw = E₁[ΔY] − E₀[ΔY],    dr = E₁[ΔY − m(X)] − E₀[ΔY − m(X)].

Cross-sections take such a gap in each of the two periods. There dr is the locally efficient
version, which also regresses the outcomes of the treated.

So each estimator is a signed sum of weighted means, listed in ``MEANS``. Its influence is the
delta method through those means, the regressions and the logit. That comes out linear in a few
products of an observation's data, so ``Slopes`` can give it for any observation later. Several
comparisons are estimated at once, each with several cells: outcomes are comparisons × cells ×
observations.

Sant'Anna and Zhao (2020), "Doubly robust difference-in-differences estimators", Journal of
Econometrics 219(1).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from did.engines.att_gt.groups import (
    CONTROL,
    CONTROL_BEFORE,
    TREATED,
    TREATED_BEFORE,
    Inestimable,
    Moments,
    Stack,
    pooled_grams,
)
from did.engines.att_gt.overlap import Overlap
from did.engines.att_gt.plan import EMPTY, TRIM
from did.engines.att_gt.propensity import (
    Weighting,
    propensity_weighting,
    require_overlap_of_shares,
    trimmed,
)
from did.numerics import Array
from did.numerics.blocks import Blocks
from did.numerics.collinearity import have_full_rank, independent_columns
from did.numerics.logit import exponentiated, solve_information


class Mean(NamedTuple):
    """sign × the mean, over some groups, of outcome × Y + Σ fits[j] × (fit of group j).

    Their total is divided by their own weight, or by that of the groups in ``per``.
    """

    sign: int
    groups: tuple[int, ...]
    outcome: int
    fits: dict[int, int]
    per: tuple[int, ...] = ()


def _panel_means(estimator: str) -> list[Mean]:
    net = {} if estimator == "ipw" else {CONTROL: -1}
    means = [Mean(+1, (TREATED,), outcome=1, fits=net)]
    if estimator != "reg":
        means.append(Mean(-1, (CONTROL,), outcome=1, fits=net))
    return means


def _cross_section_means(estimator: str) -> list[Mean]:
    now = _gap_in_period(estimator, +1, TREATED, CONTROL)
    before = _gap_in_period(estimator, -1, TREATED_BEFORE, CONTROL_BEFORE)
    return now + before


def _gap_in_period(estimator: str, sign: int, treated: int, control: int) -> list[Mean]:
    all_treated = TREATED, TREATED_BEFORE
    if estimator == "reg":
        return [
            Mean(sign, (treated,), outcome=1, fits={}),
            Mean(-sign, all_treated, outcome=0, fits={control: 1}),
        ]
    net = {control: -1} if estimator == "dr" else {}
    means = [
        Mean(sign, (treated,), outcome=1, fits=net),
        Mean(-sign, (control,), outcome=1, fits=net),
    ]
    if estimator == "dr":  # move the fitted gap from this period's treated to those of both
        fitted_gap = {treated: 1, control: -1}
        means.append(Mean(sign, all_treated, outcome=0, fits=fitted_gap))
        means.append(Mean(-sign, (treated,), outcome=0, fits=fitted_gap))
    return means


# By estimator and number of groups.
MEANS = {
    (estimator, n_groups): means(estimator)
    for estimator in ("reg", "ipw", "dr")
    for n_groups, means in ((2, _panel_means), (4, _cross_section_means))
}
UNNORMALIZED = "ipw_unnormalized"
MEANS[UNNORMALIZED, 2] = [
    Mean(+1, (TREATED,), outcome=1, fits={}),
    Mean(-1, (CONTROL,), outcome=1, fits={}, per=(TREATED,)),
]


@dataclass
class Slopes:
    """A group's influence: a·(on_y Y + on_x X) + w·(Y − fit X)·(on_residual X).

    The weight a is w for the treated, and w times the odds of treatment for comparison units.
    """

    on_x: Array
    on_y: float = 0.0
    fit: Array | None = None
    on_residual: Array = field(default_factory=lambda: np.zeros(1))


@dataclass(frozen=True)
class TwoByTwo:
    """A fitted comparison. ``on_logit_score`` carries the logit's score into the influence."""

    estimates: Array
    slopes: tuple[Slopes, ...]
    logit: Array | None
    on_logit_score: Array
    n_trimmed: int
    miss: Array | float  # how far off the guess at the logit was, which a similar one can use
    overlap: Overlap | None = None
    trim: float = TRIM

    @staticmethod
    def influence(fits: Sequence[TwoByTwo], number: int) -> Callable[[Stack], Array]:
        """Return the function that gives comparisons × cells × any observations of that group."""
        slopes = [fit.slopes[number] for fit in fits]
        on_y = np.array([each.on_y for each in slopes])[:, None, None]
        # One product with X serves every term, and the rest is done in place.
        rows = {"means": [each.on_x for each in slopes]}
        if fits[0].logit is not None:
            rows["logit"] = [fit.on_logit_score for fit in fits]
            rows["log odds"] = [np.atleast_2d(np.asarray(fit.logit)) for fit in fits]
        if slopes[0].fit is not None:
            rows["fitted"] = [np.asarray(each.fit) for each in slopes]
            rows["leverage"] = [np.atleast_2d(each.on_residual) for each in slopes]
        terms = Blocks(**{name: len(values[0]) for name, values in rows.items()})
        coefficients = np.hstack([np.array(values) for values in rows.values()])

        def on_group(group: Stack) -> Array:
            linear = group.x.indices(coefficients)
            total = on_y * group.y
            total += linear[:, terms["means"]]
            if "logit" in rows:
                ratios = exponentiated(linear[:, terms["log odds"]])
                through_logit = linear[:, terms["logit"]]
                if not group.treated:
                    total *= trimmed(ratios, fits[0].trim)
                    through_logit *= -ratios
                ratios += 1
                through_logit /= ratios  # now a multiple of D − p
                total += through_logit
            if "fitted" in rows:
                through_regression = linear[:, terms["fitted"]]
                through_regression -= group.y
                through_regression *= linear[:, terms["leverage"]]
                total -= through_regression
            total *= group.w[:, None]
            return np.asarray(total)

        return on_group


@dataclass
class StackedSlopes:
    """A group's ``Slopes`` in several comparisons, as they are added up."""

    on_x: Array
    on_y: Array
    on_residual: Array
    fit: Array | None = None

    def of_comparison(self, row: int) -> Slopes:
        fit = None if self.fit is None else self.fit[row]
        return Slopes(self.on_x[row], float(self.on_y[row]), fit, self.on_residual[row])


def two_by_twos(
    groups: Sequence[Stack],
    estimator: str,
    names: Sequence[str],
    misses: Array | float = 0.0,
    trim: float = TRIM,
) -> list[TwoByTwo]:
    """Estimate the comparisons, or raise if any cannot be. ``misses`` are those of similar ones."""
    pieces, plain = pieces_and_moments(groups)
    # Without covariates the estimators coincide, and need no fit at all.
    means = MEANS[estimator if names else "ipw", len(groups)]
    slopes = outcome_regressions(groups, plain, means, names)
    weighting = None
    if estimator != "reg" and names:
        if estimator in ("ipw", UNNORMALIZED):  # otherwise the regressions have shown the rank
            require_full_rank(pooled_grams(plain), names, "compared")
        weighting = propensity_weighting(pieces, plain, misses, trim)
    elif estimator != "reg":
        require_overlap_of_shares(groups, plain, trim)

    weighted = weighting.moments if weighting else plain
    on_logit = np.zeros_like(plain[TREATED].yx)
    estimates = np.sum([add_mean(mean, groups, weighted, slopes, on_logit) for mean in means], 0)
    # So far these are derivatives by coefficients. Inverse Hessians turn them to those by scores.
    for of_group, moments in zip(slopes, plain, strict=True):
        if of_group.fit is not None:
            of_group.on_residual = np.linalg.solve(moments.xx, of_group.on_residual[..., None])[
                ..., 0
            ]
    if weighting:
        on_logit = _flipped(solve_information(weighting.logits.information, _flipped(on_logit)))
    return unstacked(estimates, slopes, on_logit, weighting, trim)


def pieces_and_moments(groups: Sequence[Stack]) -> tuple[list[list[Stack]], list[Moments]]:
    pieces = [group.pieces() for group in groups]
    plain = [Moments.of(group_pieces) for group_pieces in pieces]
    if min(moments.weight.min() for moments in plain) == 0:
        raise Inestimable(EMPTY)
    return pieces, plain


def unstacked(
    estimates: Array,
    slopes: Sequence[StackedSlopes],
    on_logit: Array,
    weighting: Weighting | None,
    trim: float,
) -> list[TwoByTwo]:
    return [
        TwoByTwo(
            estimates=estimates[row],
            slopes=tuple(of_group.of_comparison(row) for of_group in slopes),
            logit=weighting.logits.coefficients[row] if weighting else None,
            on_logit_score=on_logit[row],
            n_trimmed=int(weighting.n_trimmed[row]) if weighting else 0,
            miss=weighting.misses[row] if weighting else 0.0,
            overlap=weighting.overlaps[row] if weighting else None,
            trim=trim,
        )
        for row in range(len(estimates))
    ]


def outcome_regressions(
    groups: Sequence[Stack], plain: Sequence[Moments], means: Sequence[Mean], names: Sequence[str]
) -> list[StackedSlopes]:
    """Start each group's slopes, with the least-squares fit of those that the means use."""
    slopes = [
        StackedSlopes(np.zeros_like(yx), np.zeros(len(xx)), np.zeros(xx.shape[:2]))
        for xx, yx in plain
    ]
    for number in sorted({number for mean in means for number in mean.fits}):
        xx, yx = plain[number]
        require_full_rank(xx, names, "treated" if groups[number].treated else "comparison")
        slopes[number].fit = _flipped(np.linalg.solve(xx, _flipped(yx)))
    return slopes


def add_mean(
    mean: Mean,
    groups: Sequence[Stack],
    moments: Sequence[Moments],
    slopes: Sequence[StackedSlopes],
    on_logit: Array,
) -> Array:
    """Return the signed mean, and add its derivatives to ``slopes`` and ``on_logit``."""
    x_total = reduce(np.add, (moments[number].xx[:, :1] for number in mean.groups))
    y_total = reduce(np.add, (moments[number].yx[..., :1] for number in mean.groups))
    weight = reduce(np.add, (moments[n].xx[:, :1, :1] for n in mean.per or mean.groups))
    scale = mean.sign / weight
    on_x = np.zeros(on_logit.shape)
    for number, sign in mean.fits.items():
        on_x += sign * np.asarray(slopes[number].fit)
        slopes[number].on_residual += sign * (scale * x_total)[:, 0]
    value = (mean.outcome * y_total + on_x @ _flipped(x_total)) / weight
    if not mean.per:
        on_x[..., :1] -= value
    for number in mean.per:
        slopes[number].on_x[..., :1] -= scale * value
    for number in mean.groups:
        slopes[number].on_y += scale[:, 0, 0] * mean.outcome
        slopes[number].on_x += scale * on_x
        if not groups[number].treated:
            on_logit += scale * (mean.outcome * moments[number].yx + on_x @ moments[number].xx)
    return np.asarray(mean.sign * value[..., 0])


def require_full_rank(grams: Array, names: Sequence[str], whose: str) -> None:
    if have_full_rank(grams):
        return
    for gram in grams:
        kept = independent_columns(gram)[1:]
        if not kept.all():
            raise Inestimable(
                f"among the {whose} units, {names[int(kept.argmin())]} is constant or collinear "
                "with the other covariates, or there are fewer units than covariates"
            )


def _flipped(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)
