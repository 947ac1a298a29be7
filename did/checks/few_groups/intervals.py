"""Intervals for one effect when groups are few: sections 3.3.1 to 3.3.3 of the textbook.

The textbook treats one cohort. With several, each treated group is matched to the controls'
changes over its own cohort's periods; see ``Groups``.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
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


def all_intervals(groups: Groups, alpha: float, random: Bootstrap) -> dict[str, Interval]:
    if random.draws * len(groups.paths) > MAX_ENTRIES:
        raise DidError(
            f"{len(groups.paths):,} groups allow {MAX_ENTRIES // len(groups.paths):,} draws at "
            "most. Lower bootstrap=; with many treated groups too, did.fit's interval will do."
        )
    residuals = _residuals(groups, groups.own(groups.changes))
    if np.abs(residuals).max() <= _ROUNDING * np.ptp(groups.paths):
        raise DidError(
            "The outcome changes alike in all treated groups and alike in all controls, so there "
            "is no variation to measure the error by. Add groups, or cluster on smaller ones."
        )
    ways: dict[str, tuple[Callable[[], Interval], int, int]] = {
        "clustered": (lambda: clustered(groups, alpha), 1, 1),
        "HC2-BM": (lambda: hc2(groups, alpha), 2, 2),
        "wild bootstrap": (lambda: wild_bootstrap(groups, alpha, random), 2, 2),
        "Conley-Taber": (lambda: conley_taber(groups, alpha, random), 1, 2),
        "Ferman-Pinto": (lambda: ferman_pinto(groups, alpha, random), 1, 3),
        "Donald-Lang": (lambda: donald_lang(groups, alpha), 1, 2),
        "permutation": (lambda: permutation(groups, alpha, random), 1, 1),
    }
    found = {}
    for name, (compute, treated, controls) in track(ways.items(), "Intervals"):
        enough = groups.n_treated >= treated and groups.n_control >= controls
        lack = f"it needs {treated} treated and {controls} control groups or more"
        found[name] = compute() if enough else Interval(note=lack)
    return found


def _residuals(groups: Groups, values: Array) -> Array:
    """Subtract the treated or the control mean, along the last axis."""
    side = groups.is_treated.astype(np.intp)
    return np.asarray(values - (values @ indicator(side, 2, groups.shares))[..., side])


def _student(groups: Groups, alpha: float, variance: float, df: float, note: str = "") -> Interval:
    if (error := np.sqrt(variance)) <= _ROUNDING * np.ptp(groups.paths):
        return Interval(note="the controls all change alike")
    estimate, reach = groups.estimate, pointwise_critical_value(alpha, df) * error
    p_value = float(p_values(estimate / error, df))
    shown_df = df if np.isfinite(df) else np.nan
    return Interval(estimate - reach, estimate + reach, p_value, error, shown_df, note)


def clustered(groups: Groups, alpha: float) -> Interval:
    scores = groups.shares * _residuals(groups, groups.own(groups.changes))
    is_alone = min(groups.n_treated, groups.n_control) == 1
    note = "too narrow: it leaves out the error of a group that is alone on its side" * is_alone
    return _student(groups, alpha, scores @ scores, np.inf, note)


def hc2(groups: Groups, alpha: float) -> Interval:
    """HC2 in the weighted regression on a treated dummy, where a group's leverage is its share."""
    shares, side = groups.shares, groups.is_treated.astype(np.intp)
    scores = shares * _residuals(groups, groups.own(groups.changes)) / np.sqrt(1 - shares)
    variances = shares**2 / groups.weights
    root = indicator(side, 2, np.sqrt(variances * shares / (1 - shares))).toarray()
    df = bell_mccaffrey(variances[:, None, None], root[:, None, :])
    return _student(groups, alpha, scores @ scores, df)


def donald_lang(groups: Groups, alpha: float) -> Interval:
    """Take every group's variance from the controls. With several cohorts, the df are a bound."""
    treated, controls = np.split(groups.shares**2, [groups.n_treated])
    changes = groups.changes[groups.n_treated :]
    variance = treated @ changes.var(axis=0, ddof=1)[groups.cohort]
    variance += controls.sum() * np.var(changes @ groups.cohort_shares, ddof=1)
    return _student(groups, alpha, variance, groups.n_control - 1)


def conley_taber(
    groups: Groups, alpha: float, random: Bootstrap, spread: Array | None = None
) -> Interval:
    """Draw each treated group's error from the controls'. ``spread`` is groups × cohorts."""
    n_treated, n_control = groups.n_treated, groups.n_control
    spread = np.ones(groups.changes.shape) if spread is None else spread
    errors = (groups.changes / spread)[n_treated:]
    donors = np.arange(n_control)[:, None]
    if n_treated > 1:
        donors = random.generator().integers(n_control, size=(random.draws, n_treated))
    means = errors[donors, groups.cohort] @ (groups.shares * groups.own(spread))[:n_treated]
    if np.ptp(means) <= _ROUNDING * np.ptp(groups.paths):
        return Interval(note="the controls all change alike")
    low, high = (
        groups.estimate + sign * quantile(-sign * means, 1 - alpha / 2) for sign in (-1, 1)
    )
    omitted = np.sum(groups.shares[n_treated:] ** 2) / np.sum(groups.shares**2)
    note = f"in doubt with fewer than {MANY_CONTROLS} controls" * (n_control < MANY_CONTROLS)
    if omitted > 0.17:  # more than one treated group to five controls
        note = f"too narrow: it leaves out the controls' error, about {omitted:.0%} of the variance"
    return Interval(low, high, note=note)


def ferman_pinto(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    """Conley and Taber's interval, with the variance A + B / size fitted on the controls."""
    from scipy.optimize import nnls

    inverse, controls = groups.sizes.min() / groups.sizes, ~groups.is_treated
    if np.ptp(inverse[controls]) < _ROUNDING:
        return Interval(note="it needs controls of different sizes; name their column in size=")
    design = np.column_stack([np.ones(len(inverse)), inverse])
    squares = (groups.changes[controls] / np.ptp(groups.paths)) ** 2
    variances = design @ np.transpose([nnls(design[controls], own)[0] for own in squares.T])
    return conley_taber(groups, alpha, random, np.sqrt(np.where(variances > 0, variances, 1)))


def wild_bootstrap(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    """Multiply the residuals of the fit under the null, and compare clustered t statistics."""
    is_treated = groups.is_treated
    each = sparse.eye_array(len(is_treated), format="csr")
    multipliers = np.vstack([np.ones(len(is_treated)), random.perturb(each, random.generator())])
    at_estimate, per_effect = (
        multipliers * (own - np.average(own, weights=groups.weights))
        for own in (groups.own(groups.changes) - groups.estimate * is_treated, is_treated)
    )
    return _inverted(groups, alpha, at_estimate, per_effect, lambda own: _residuals(groups, own))


def permutation(groups: Groups, alpha: float, random: Bootstrap) -> Interval:
    """Permute the groups' paths net of the effect, with DiCiccio and Romano's statistic."""
    treated = np.arange(len(groups.contrasts)) >= groups.first[groups.cohort, None]
    exposure = np.zeros(groups.changes.shape)
    exposure[: groups.n_treated] = treated @ groups.contrasts
    if len(groups.first) == 1:
        exposure[: groups.n_treated] = 1
    elif not groups.own(exposure).any():
        return Interval(note="one cohort's lead can fall in another's treated periods")
    order = _permutations(groups, random)
    at_estimate, per_effect = (
        groups.own(own - own.mean(axis=0), order)
        for own in (groups.changes - groups.estimate * exposure, exposure)
    )
    return _inverted(groups, alpha, at_estimate, per_effect, lambda own: own)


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
    constant, cross, square = (own @ shares**2 for own in (one**2, one * other, other**2))

    def p_value(c: float) -> float:
        top, bottom = (level - c * slope) ** 2, constant - 2 * c * cross + c**2 * square
        return float(np.mean(top * bottom[0] >= top[0] * bottom * (1 - _ROUNDING)))

    steps = np.sqrt(constant.mean()) * np.append(0, np.geomspace(0.25, 1e4, 60))
    low, high = (_last_accepted(lambda c: p_value(c) > alpha, sign * steps) for sign in (-1, 1))
    no_effect = p_value(-groups.estimate)
    if np.isnan(low + high):
        return Interval(p_value=no_effect, note="too few groups to rule out any large effect")
    return Interval(groups.estimate + low, groups.estimate + high, no_effect)


def _last_accepted(accepts: Callable[[float], bool], steps: Array) -> float:
    last = next((at for at in reversed(range(len(steps))) if accepts(steps[at])), 0)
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

    found = []
    for at, first in track(list(enumerate(groups.first)), "Pre-trends"):
        leads = groups.paths[:, : first - 1] - groups.paths[:, [first - 1]]
        treated, controls = np.split(np.round(leads / np.ptp(groups.paths), 9), [groups.n_treated])
        with warnings.catch_warnings():  # it falls back on the asymptotic p-value, and says so
            warnings.simplefilter("ignore", RuntimeWarning)
            pairs = zip(treated[groups.cohort == at].T, controls.T, strict=True)
            found += [ks_2samp(*pair) for pair in pairs]
    hypothesis = "treated and control groups' changes before treatment are distributed alike"
    tests = [JointTest(hypothesis, float(own.statistic), 1, float(own.pvalue)) for own in found]
    return bonferroni(tests, hypothesis, "KS")
