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
cells are estimated at once: outcomes are cells × observations.

Sant'Anna and Zhao (2020), "Doubly robust difference-in-differences estimators", Journal of
Econometrics 219(1).
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from did.engines.att_gt.overlap import Overlap
from did.engines.att_gt.plan import EMPTY, NO_OVERLAP, OVERLAP, TRIM, lacks_overlap
from did.numerics import Array, across
from did.numerics.blocks import Blocks
from did.numerics.collinearity import independent_columns
from did.numerics.logit import (
    MAX_GUESS,
    Logit,
    Outcomes,
    discriminant,
    fit_logit,
    odds,
    solve_information,
)
from did.numerics.matrices import ratio, weighted_gram

PIECE = 2**15
TRIM_ODDS = TRIM / (1 - TRIM)
NO_OVERLAP_ODDS = NO_OVERLAP / (1 - NO_OVERLAP)


class Group(NamedTuple):
    """Treated or comparison observations. ``x`` is covariates × observations, starting with 1.

    Observations with no weight are not in the group. ``start`` places it among all observations.
    Those that stand for several rows have ``repeats``, and the ``squares`` of those rows' weights.
    """

    treated: bool
    x: Array
    y: Array
    w: Array
    start: int = 0
    repeats: Array | None = None
    squares: Array | None = None

    @property
    def counts(self) -> Array:
        """The number of rows behind each observation."""
        return (self.w > 0) * (1.0 if self.repeats is None else self.repeats)

    def take(self, chosen: Array | slice) -> Group:
        arrays = (None if a is None else a[chosen] for a in (self.repeats, self.squares))
        return Group(self.treated, self.x[:, chosen], self.y[:, chosen], self.w[chosen], 0, *arrays)

    def pieces(self) -> list[Group]:
        """Cut the group into pieces that stay in the processor's cache while they are worked on."""
        return [self.take(slice(at, at + PIECE)) for at in range(0, max(len(self.w), 1), PIECE)]


# The groups' numbers. Changes within units have only the first two.
TREATED, CONTROL, TREATED_BEFORE, CONTROL_BEFORE = range(4)


class Mean(NamedTuple):
    """sign × the mean, over some groups, of outcome × Y + Σ fits[j] × (fit of group j)."""

    sign: int
    groups: tuple[int, ...]
    outcome: int
    fits: dict[int, int]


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


class Inestimable(Exception):
    """The comparison cannot be made, for the reason in the message."""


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

    def influence(self, number: int, group: Group) -> Array:
        """Return cells × observations, for any observations of the group with that number."""
        slopes, n_cells = self.slopes[number], len(group.y)
        # One product with X serves every term, and the rest is done in place.
        rows = [slopes.on_x, self.on_logit_score]
        if slopes.fit is not None:
            rows += [slopes.fit, slopes.on_residual[None, :]]
        linear = np.concatenate(rows) @ group.x
        terms = Blocks(means=n_cells, logit=n_cells, fitted=n_cells, leverage=1)
        total = linear[terms["means"]]
        total += slopes.on_y * group.y
        if self.logit is not None:
            ratios, through_logit = odds(self.logit, group.x), linear[terms["logit"]]
            if not group.treated:
                total *= _trimmed(ratios)
                through_logit *= -ratios
            ratios += 1
            through_logit /= ratios  # now a multiple of D − p
            total += through_logit
        if slopes.fit is not None:
            through_regression = linear[terms["fitted"]]
            through_regression -= group.y
            through_regression *= linear[terms["leverage"]]
            total -= through_regression
        total *= group.w
        return np.asarray(total)


class _Moments(NamedTuple):
    """Σ a x x′ and Σ a y x′. The first column of each holds the plain sums."""

    xx: Array
    yx: Array

    @classmethod
    def of(cls, pieces: Iterable[Group]) -> _Moments:
        xx, yx = [], []
        for piece in pieces:
            xx.append(weighted_gram(piece.x, piece.w))
            yx.append((piece.y * piece.w) @ piece.x.T)
        return cls(*across.total((reduce(np.add, xx), reduce(np.add, yx))))

    @property
    def weight(self) -> float:
        return float(self.xx[0, 0])


class _Weighting(NamedTuple):
    """The groups' moments with the comparison units weighted by their odds, if there is a logit."""

    moments: Sequence[_Moments]
    logit: Logit | None = None
    n_trimmed: int = 0
    miss: Array | float = 0.0
    overlap: Overlap | None = None


def two_by_two(
    groups: Sequence[Group], estimator: str, names: Sequence[str], miss: Array | float
) -> TwoByTwo:
    """Estimate the cells. ``miss`` is that of an earlier, similar comparison."""
    pieces = [group.pieces() for group in groups]
    plain = [_Moments.of(group_pieces) for group_pieces in pieces]
    if min(moments.weight for moments in plain) == 0:
        raise Inestimable(EMPTY)
    # Without covariates the estimators coincide, and need no fit at all.
    means = MEANS[estimator if names else "ipw", len(groups)]
    slopes = _outcome_regressions(groups, plain, means, names)
    weighting = _Weighting(plain)
    if estimator != "reg" and names:
        if estimator == "ipw":  # otherwise the regressions have shown the rank
            require_full_rank(np.sum([moments.xx for moments in plain], axis=0), names, "compared")
        weighting = _propensity_weighting(pieces, plain, miss)
    elif estimator != "reg":
        _require_overlap_of_shares(groups, plain)

    on_logit = np.zeros_like(plain[TREATED].yx)
    estimates = sum(_add_mean(mean, groups, weighting.moments, slopes, on_logit) for mean in means)
    # So far these are derivatives by coefficients. Inverse Hessians turn them to those by scores.
    for group_slopes, moments in zip(slopes, plain, strict=True):
        if group_slopes.fit is not None:
            group_slopes.on_residual = np.linalg.solve(moments.xx, group_slopes.on_residual)
    logit = weighting.logit
    if logit is not None:
        on_logit = solve_information(logit.information, on_logit.T).T
    return TwoByTwo(
        estimates=np.asarray(estimates),
        slopes=tuple(slopes),
        logit=None if logit is None else logit.coefficients,
        on_logit_score=on_logit,
        n_trimmed=weighting.n_trimmed,
        miss=weighting.miss,
        overlap=weighting.overlap,
    )


def _outcome_regressions(
    groups: Sequence[Group], plain: Sequence[_Moments], means: Sequence[Mean], names: Sequence[str]
) -> list[Slopes]:
    """Start each group's slopes, with the least-squares fit of those that the means use."""
    slopes = [Slopes(on_x=np.zeros_like(moments.yx)) for moments in plain]
    for number in sorted({number for mean in means for number in mean.fits}):
        xx, yx = plain[number]
        require_full_rank(xx, names, "treated" if groups[number].treated else "comparison")
        slopes[number].fit = np.linalg.solve(xx, yx.T).T
    return slopes


def _add_mean(
    mean: Mean,
    groups: Sequence[Group],
    moments: Sequence[_Moments],
    slopes: Sequence[Slopes],
    on_logit: Array,
) -> Array:
    """Return the signed mean, and add its derivatives to ``slopes`` and ``on_logit``."""
    x_total = reduce(np.add, (moments[number].xx[0] for number in mean.groups))
    y_total = reduce(np.add, (moments[number].yx[:, 0] for number in mean.groups))
    weight = x_total[0]
    scale = mean.sign / weight
    on_x = np.zeros(on_logit.shape)
    for number, sign in mean.fits.items():
        on_x += sign * np.asarray(slopes[number].fit)
        slopes[number].on_residual = slopes[number].on_residual + sign * scale * x_total
    value = (mean.outcome * y_total + on_x @ x_total) / weight
    on_x[:, 0] -= value
    for number in mean.groups:
        slopes[number].on_y += scale * mean.outcome
        slopes[number].on_x += scale * on_x
        if not groups[number].treated:
            on_logit += scale * (mean.outcome * moments[number].yx + on_x @ moments[number].xx)
    return np.asarray(mean.sign * value)


def require_full_rank(gram: Array, names: Sequence[str], whose: str) -> None:
    kept = independent_columns(gram)[1:]
    if not kept.all():
        raise Inestimable(
            f"among the {whose} units, {names[int(kept.argmin())]} is constant or collinear with "
            "the other covariates, or there are fewer units than covariates"
        )


def _require_overlap_of_shares(groups: Sequence[Group], plain: Sequence[_Moments]) -> None:
    """Without covariates, the propensity score is the share of the treated."""
    is_treated = np.array([group.treated for group in groups])
    counts = across.total(np.array([group.counts.sum() for group in groups]))
    weights = np.array([moments.weight for moments in plain])
    share_of_rows = counts[is_treated].sum() / counts.sum()
    if lacks_overlap(share_of_rows, weights[is_treated].sum() / weights.sum()):
        raise Inestimable(OVERLAP)


def _propensity_weighting(
    pieces: Sequence[list[Group]], plain: Sequence[_Moments], miss: Array | float
) -> _Weighting:
    """Fit the logit, starting from the discriminant's guess corrected by an earlier ``miss``."""
    treated_xx = reduce(np.add, (moments.xx for moments in plain[TREATED::2]))
    control_xx = reduce(np.add, (moments.xx for moments in plain[CONTROL::2]))
    guess = discriminant(treated_xx, control_xx)
    all_pieces = [piece for group_pieces in pieces for piece in group_pieces]
    outcomes = [Outcomes(piece.treated, piece.x, piece.w) for piece in all_pieces]
    logit = fit_logit(outcomes, guess + miss)
    _require_overlap(all_pieces, logit)
    moments, n_trimmed = _reweighted(pieces, plain, logit)
    new_miss = logit.coefficients - guess
    if not np.abs(new_miss).max() < MAX_GUESS:
        new_miss = np.zeros_like(new_miss)
    overlap = Overlap.of(outcomes, logit.odds, [piece.squares for piece in all_pieces])
    return _Weighting(moments, logit, n_trimmed=n_trimmed, miss=new_miss, overlap=overlap)


def _require_overlap(pieces: Sequence[Group], logit: Logit) -> None:
    """Judge overlap by the unweighted logit, as R does."""
    members = [(piece, piece.w > 0) for piece in pieces]
    counts = [piece.counts for piece in pieces]
    share = across.largest(
        max(ratio(p.w, n).max(initial=0) for p, n in zip(pieces, counts, strict=True))
    )
    if across.anywhere([np.any(p.w != share * n) for p, n in zip(pieces, counts, strict=True)]):
        outcomes = [Outcomes(p.treated, p.x, n) for p, n in zip(pieces, counts, strict=True)]
        logit = fit_logit(outcomes, logit.coefficients)
    fitted = zip(logit.odds, members, strict=True)
    if across.anywhere(
        [np.any((ratios >= NO_OVERLAP_ODDS) & used) for ratios, (_, used) in fitted]
    ):
        raise Inestimable(OVERLAP)


def _trimmed(ratios: Array) -> Array:
    kept = ratios < TRIM_ODDS
    return ratios if kept.all() else np.asarray(ratios * kept)


def _reweighted(
    groups: Sequence[list[Group]], plain: Sequence[_Moments], logit: Logit
) -> tuple[list[_Moments], int]:
    """Return the moments with the comparison groups weighted by their odds, and the trimmed."""
    moments, n_trimmed = list(plain), 0
    odds_of_pieces = iter(logit.odds)
    for number, pieces in enumerate(groups):
        fitted = [(piece, next(odds_of_pieces)) for piece in pieces]
        if pieces[0].treated:
            continue
        moments[number] = _Moments.of(
            piece._replace(w=piece.w * _trimmed(ratios)) for piece, ratios in fitted
        )
        if moments[number].weight <= 0:
            raise Inestimable(OVERLAP)
        for piece, ratios in fitted:
            n_trimmed += int(piece.take(ratios >= TRIM_ODDS).counts.sum())
    return moments, across.total(n_trimmed)
