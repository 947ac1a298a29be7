"""Intervals for one effect when groups are few: sections 3.3.1 to 3.3.3 of the textbook.

The textbook treats one cohort. With several, each treated group is matched to the controls'
changes over its own cohort's periods; see ``Groups``.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy import sparse

from did.checks.few_groups.groups import Groups
from did.errors import DidError
from did.inference.bootstrap import Bootstrap, quantile
from did.inference.estimates import bell_mccaffrey
from did.inference.intervals import p_values, pointwise_critical_value
from did.inference.wald import JointTest, bonferroni
from did.numerics import Array
from did.numerics.matrices import indicator
from did.progress import track

MANY_CONTROLS = 50
MAX_ENTRIES = 20_000_000
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Interval:
    """``note`` says why there is none, or why it is in doubt. ``p_value`` tests no effect."""

    conf_low: float = np.nan
    conf_high: float = np.nan
    p_value: float = np.nan
    std_error: float = np.nan
    df: float = np.nan
    note: str = ""


@dataclass(frozen=True)
class Way:
    """One way to an interval. Those that draw nothing leave the bootstrap unused."""

    interval: Callable[[Groups, float, Bootstrap], Interval]
    min_treated: int
    min_controls: int


def all_intervals(groups: Groups, alpha: float, random: Bootstrap) -> dict[str, Interval]:
    if random.draws * len(groups.paths) > MAX_ENTRIES:
        raise DidError(
            f"{len(groups.paths):,} groups allow {MAX_ENTRIES // len(groups.paths):,} draws at "
            "most. Lower bootstrap=; with many treated groups too, did.fit's interval will do."
        )
    residuals = _residuals(groups, groups.matched(groups.changes))
    if np.abs(residuals).max() <= _ROUNDING * np.ptp(groups.paths):
        raise DidError(
            "The outcome changes alike in all treated groups and alike in all controls, so there "
            "is no variation to measure the error by. Add groups, or cluster on smaller ones."
        )
    intervals = {}
    for name, way in track(WAYS.items(), "Intervals"):
        if groups.n_treated >= way.min_treated and groups.n_control >= way.min_controls:
            intervals[name] = way.interval(groups, alpha, random)
        else:
            needs = f"{way.min_treated} treated and {way.min_controls} control groups"
            intervals[name] = Interval(note=f"it needs {needs} or more")
    return intervals


def _residuals(groups: Groups, values: Array) -> Array:
    """Subtract the treated or the control mean, along the last axis."""
    side = groups.is_treated.astype(np.intp)
    return np.asarray(values - (values @ indicator(side, 2, groups.shares))[..., side])


def _student(groups: Groups, alpha: float, variance: float, df: float, note: str = "") -> Interval:
    error = np.sqrt(variance)
    if error <= _ROUNDING * np.ptp(groups.paths):
        return Interval(note="the controls all change alike")
    estimate, reach = groups.estimate, pointwise_critical_value(alpha, df) * error
    p_value = float(p_values(estimate / error, df))
    shown_df = df if np.isfinite(df) else np.nan
    return Interval(
        conf_low=estimate - reach,
        conf_high=estimate + reach,
        p_value=p_value,
        std_error=error,
        df=shown_df,
        note=note,
    )


def clustered(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    scores = groups.shares * _residuals(groups, groups.matched(groups.changes))
    note = ""
    if min(groups.n_treated, groups.n_control) == 1:
        note = "too narrow: it leaves out the error of a group that is alone on its side"
    return _student(groups, alpha, scores @ scores, np.inf, note)


def hc2(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    """HC2 in the weighted regression on a treated dummy, where a group's leverage is its share."""
    shares, side = groups.shares, groups.is_treated.astype(np.intp)
    scores = shares * _residuals(groups, groups.matched(groups.changes)) / np.sqrt(1 - shares)
    variances = shares**2 / groups.weights
    root = indicator(side, 2, np.sqrt(variances * shares / (1 - shares))).toarray()
    df = bell_mccaffrey(variances[:, None, None], root[:, None, :])
    return _student(groups, alpha, scores @ scores, df)


def donald_lang(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    """Take every group's variance from the controls. With several cohorts, the df are a bound."""
    treated, controls = groups.shares[groups.treated] ** 2, groups.shares[groups.controls] ** 2
    changes = groups.changes[groups.controls]
    variance = treated @ changes.var(axis=0, ddof=1)[groups.cohort]
    variance += controls.sum() * np.var(changes @ groups.cohort_shares, ddof=1)
    return _student(groups, alpha, variance, groups.n_control - 1)


def conley_taber(
    groups: Groups, alpha: float, random: Bootstrap, spread: Array | None = None
) -> Interval:
    """Draw each treated group's error from the controls'. ``spread`` is groups × cohorts."""
    n_treated, n_control = groups.n_treated, groups.n_control
    spread = np.ones(groups.changes.shape) if spread is None else spread
    errors = (groups.changes / spread)[groups.controls]
    donors = np.arange(n_control)[:, None]
    if n_treated > 1:
        donors = random.generator().integers(n_control, size=(random.draws, n_treated))
    means = errors[donors, groups.cohort] @ (groups.shares * groups.matched(spread))[groups.treated]
    if np.ptp(means) <= _ROUNDING * np.ptp(groups.paths):
        return Interval(note="the controls all change alike")
    low = groups.estimate - quantile(means, 1 - alpha / 2)
    high = groups.estimate + quantile(-means, 1 - alpha / 2)
    omitted = np.sum(groups.shares[groups.controls] ** 2) / np.sum(groups.shares**2)
    note = ""
    if omitted > 0.17:  # more than one treated group to five controls
        note = f"too narrow: it leaves out the controls' error, about {omitted:.0%} of the variance"
    elif n_control < MANY_CONTROLS:
        note = f"in doubt with fewer than {MANY_CONTROLS} controls"
    return Interval(float(low), float(high), note=note)


def ferman_pinto(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    """Conley and Taber's interval, with the variance A + B / size fitted on the controls."""
    from scipy.optimize import nnls

    inverse, controls = groups.sizes.min() / groups.sizes, ~groups.is_treated
    if np.ptp(inverse[controls]) < _ROUNDING:
        return Interval(note="it needs controls of different sizes; name their column in size=")
    design = np.column_stack([np.ones(len(inverse)), inverse])
    squares = (groups.changes[controls] / np.ptp(groups.paths)) ** 2
    coefficients = [nnls(design[controls], of_cohort)[0] for of_cohort in squares.T]
    variances = design @ np.transpose(coefficients)
    return conley_taber(groups, alpha, random, np.sqrt(np.where(variances > 0, variances, 1)))


def wild_bootstrap(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    """Multiply the residuals of the fit under the null, and compare clustered t statistics."""
    is_treated = groups.is_treated
    each = sparse.eye_array(len(is_treated), format="csr")
    multipliers = np.vstack([np.ones(len(is_treated)), random.perturb(each, random.generator())])

    def redrawn(values: Array) -> Array:
        return np.asarray(multipliers * (values - np.average(values, weights=groups.weights)))

    at_estimate = redrawn(groups.matched(groups.changes) - groups.estimate * is_treated)
    per_effect = redrawn(is_treated)
    return _inverted(groups, alpha, at_estimate, per_effect, partial(_residuals, groups))


def permutation(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    """Permute the groups' paths net of the effect, with DiCiccio and Romano's statistic or, under
    weights, the clustered t statistic.
    """
    treated = np.arange(len(groups.contrasts)) >= groups.first[groups.cohort, None]
    exposure = np.zeros(groups.changes.shape)
    exposure[groups.treated] = treated @ groups.contrasts
    if len(groups.first) == 1:
        exposure[groups.treated] = 1
    elif not groups.matched(exposure).any():
        return Interval(note="one cohort's lead can fall in another's treated periods")
    order = _permutations(groups, random)

    def permuted(by_cohort: Array) -> Array:
        return groups.matched(by_cohort - by_cohort.mean(axis=0), order)

    at_estimate = permuted(groups.changes - groups.estimate * exposure)
    per_effect = permuted(exposure)
    if np.ptp(groups.roster.weights) > _ROUNDING * groups.roster.weights.max():
        # That statistic is bounded, and under weights no effect, however large, reaches the bound.
        return _inverted(groups, alpha, at_estimate, per_effect, partial(_residuals, groups))
    return _inverted(groups, alpha, at_estimate, per_effect, deviations=lambda centred: centred)


def _permutations(groups: Groups, random: Bootstrap) -> Array:
    """Return the identity and others: all that differ, where only the choice of treated matters."""
    size, n_treated = len(groups.paths), groups.n_treated
    is_plain = len(groups.first) == 1 and np.ptp(groups.weights / groups.weights[0]) < _ROUNDING
    if is_plain and math.comb(size, n_treated) <= random.draws:
        chosen = np.array(list(combinations(range(size), n_treated)))
        is_control = np.ones((len(chosen), size), dtype=bool)
        np.put_along_axis(is_control, chosen, False, axis=1)
        return np.argsort(is_control, axis=1)
    others = random.generator().permuted(np.tile(np.arange(size), (random.draws, 1)), axis=1)
    return np.vstack([np.arange(size), others])


def _inverted(
    groups: Groups,
    alpha: float,
    at_estimate: Array,
    per_effect: Array,
    deviations: Callable[[Array], Array],
) -> Interval:
    """Find the outermost effects that a test does not reject.

    Under the effect estimate + c, the draws × groups are at_estimate − c × per_effect, the data
    first. So each draw's squared t statistic is a ratio of two quadratics in c.
    """
    shares = groups.signed_shares
    level, slope = at_estimate @ shares, per_effect @ shares
    one, other = deviations(at_estimate), deviations(per_effect)
    constant, cross, square = (terms @ shares**2 for terms in (one**2, one * other, other**2))

    def p_value(c: float) -> float:
        top, bottom = (level - c * slope) ** 2, constant - 2 * c * cross + c**2 * square
        return float(np.mean(top * bottom[0] >= top[0] * bottom * (1 - _ROUNDING)))

    def ends(steps: Array) -> list[float]:
        return [_last_accepted(lambda c: p_value(c) > alpha, sign * steps) for sign in (-1, 1)]

    steps = np.sqrt(constant.mean()) * np.append(0, np.geomspace(0.25, 1e4, 60))
    (low, high), no_effect = ends(steps), p_value(-groups.estimate)
    if no_effect > alpha and not low <= -groups.estimate <= high:  # 0 lies between two steps
        low, high = ends(np.sort(np.append(steps, abs(groups.estimate))))
    if np.isnan(low + high):
        return Interval(p_value=no_effect, note="too few groups to rule out any large effect")
    if no_effect <= alpha and low <= -groups.estimate <= high:  # an effect beyond 0 is accepted
        no_effect = p_value(low if groups.estimate > 0 else high)
    return Interval(groups.estimate + low, groups.estimate + high, no_effect)


def _last_accepted(accepts: Callable[[float], bool], steps: Array) -> float:
    last = next((step for step in reversed(range(len(steps))) if accepts(steps[step])), 0)
    if last == len(steps) - 1:
        return np.nan
    inside, outside = steps[last : last + 2]
    for _ in range(30):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return float(inside)


def same_distribution_test(groups: Groups) -> JointTest:
    """Test that treated and control groups' changes before treatment are distributed alike.

    This is Bonferroni's bound over Kolmogorov-Smirnov tests, one for each cohort and lead.
    """
    from scipy.stats import ks_2samp

    hypothesis = "treated and control groups' changes before treatment are distributed alike"
    tests = []
    for cohort, first in track(list(enumerate(groups.first)), "Pre-trends"):
        leads = groups.paths[:, : first - 1] - groups.paths[:, [first - 1]]
        leads = np.round(leads / np.ptp(groups.paths), 9)
        treated, controls = leads[groups.treated][groups.cohort == cohort], leads[groups.controls]
        with warnings.catch_warnings():  # it falls back on the asymptotic p-value, and says so
            warnings.simplefilter("ignore", RuntimeWarning)
            for of_treated, of_controls in zip(treated.T, controls.T, strict=True):
                test = ks_2samp(of_treated, of_controls)
                tests.append(JointTest(hypothesis, float(test.statistic), 1, float(test.pvalue)))
    return bonferroni(tests, hypothesis, "KS")


WAYS = {
    "clustered": Way(clustered, min_treated=1, min_controls=1),
    "HC2-BM": Way(hc2, min_treated=2, min_controls=2),
    "wild bootstrap": Way(wild_bootstrap, min_treated=2, min_controls=2),
    "Conley-Taber": Way(conley_taber, min_treated=1, min_controls=2),
    "Ferman-Pinto": Way(ferman_pinto, min_treated=1, min_controls=3),
    "Donald-Lang": Way(donald_lang, min_treated=1, min_controls=2),
    "permutation": Way(permutation, min_treated=1, min_controls=1),
}
