"""Joint tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from did.errors import counted
from did.inference.estimates import MAX_JOINT, Estimates, Sampling
from did.inference.influence import KnownCovariance
from did.inference.intervals import largest_gaussian, p_values
from did.numerics import Array

TESTS = ("wald", "f", "bonferroni", "sup_t")
_SINGULAR = 1e-11


@dataclass(frozen=True)
class JointTest:
    """A Wald test: χ²(df), or F(df, df_denominator) where the method's own software uses F.

    Any other test names its statistic in ``law``, and ``df`` counts the estimates tested.
    A test that cannot be computed has NaN for ``statistic`` and ``p_value``, and a ``reason``.
    A ``caveat`` says why a large p-value should not reassure.

    >>> import did
    >>> did.fit("l_homicide ~ post | sid + year", did.datasets.castle()).pretrend_test().df
    8
    """

    hypothesis: str
    statistic: float
    df: int
    p_value: float
    df_denominator: float | None = None
    reason: str | None = None
    law: str | None = None
    caveat: str | None = None

    def __repr__(self) -> str:
        return self._sentence("Test")

    def _sentence(self, subject: str) -> str:
        if self.reason:
            return f"No test that {self.hypothesis}: {self.reason}."
        law = self.law or f"chi2({self.df})"
        if self.df_denominator is not None:
            law = f"F({self.df}, {round(self.df_denominator, 1):.15g})"
        statistic = format(self.statistic, ".3g" if self.law and abs(self.statistic) < 1 else ".2f")
        p_value = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.3f}"
        verdict = f"{subject} that {self.hypothesis}: {law} = {statistic}, {p_value}."
        return f"{verdict} {self.caveat}" if self.caveat else verdict


def no_test(hypothesis: str, reason: str, df: int = 0) -> JointTest:
    return JointTest(hypothesis, np.nan, df, np.nan, reason=reason)


def wald_test(estimates: Estimates, rows: Array, hypothesis: str) -> JointTest:
    """Test that the given rows are all zero.

    A singular covariance costs degrees of freedom if the estimates obey the same ties, as they
    do when one is a combination of the others. Otherwise the data are too few for the test.
    Few clusters cannot support the inverse of a covariance, so a moderated fit asks its band.
    """
    if estimates.sampling.is_moderated:
        return largest_t_test(estimates, rows, hypothesis, "sup_t", seed=0)
    if estimates.sampling.inversions is not None:
        return no_test(hypothesis, "conformal inference has no joint test")
    if not len(rows):
        return no_test(hypothesis, "there is nothing to test")
    if len(rows) > 2 * MAX_JOINT:
        reason = f"{len(rows):,} estimates are too many to test jointly; use a window"
        return no_test(hypothesis, reason, len(rows))
    statistics = estimates.centres[rows] / np.sqrt(np.diag(estimates.covariance_of(rows)))
    eigenvalues, vectors = np.linalg.eigh(estimates.correlation_of(rows))
    if eigenvalues[0] < -1e-6:
        reason = "their covariance is not positive definite; test fewer, through a window"
        return no_test(hypothesis, reason, len(rows))
    free = eigenvalues > _SINGULAR * eigenvalues[-1]
    rotated = vectors.T @ statistics
    if np.linalg.norm(rotated[~free]) > 1e-6 * np.linalg.norm(rotated):
        reason = _why_singular(len(rows), int(free.sum()), estimates.sampling.n_clusters)
        return no_test(hypothesis, reason, len(rows))
    wald, df = float(np.sum(rotated[free] ** 2 / eigenvalues[free])), int(free.sum())
    denominator = estimates.sampling.test_df
    if estimates.sampling.adjusts_df:  # Hotelling's T², on the combinations that are free
        scale = np.sqrt(np.diag(estimates.covariance_of(rows)))[:, None]
        wishart = estimates.take(rows).combine(vectors[:, free] / scale).joint_df()
        if not (denominator := wishart - df + 1) > 0:
            limit = "size of this fit" if np.isnan(wishart) else "clusters that bear on them"
            reason = f"under HC2, {df} estimates are too many for the {limit}; test fewer"
            return no_test(hypothesis, reason, df)
        wald *= denominator / wishart
    if np.isinf(denominator):
        return JointTest(hypothesis, wald, df, float(scipy.special.chdtrc(df, wald)))
    p_value = float(scipy.special.fdtrc(df, denominator, wald / df))
    return JointTest(hypothesis, wald / df, df, p_value, denominator)


def f_test(wald: JointTest, samplings: Sequence[Sampling]) -> JointTest:
    """Refer a χ² test to F(df, clusters − 1), with the clusters of the smallest subgroup."""
    if wald.reason or wald.df_denominator is not None:
        return wald
    if (denominator := min(sampling.n_clusters or 0 for sampling in samplings) - 1) < 1:
        return no_test(wald.hypothesis, "an F test needs clusters", wald.df)
    statistic = wald.statistic / wald.df
    p_value = float(scipy.special.fdtrc(wald.df, denominator, statistic))
    return replace(wald, statistic=statistic, p_value=p_value, df_denominator=denominator)


def largest_t_test(
    estimates: Estimates, rows: Array, hypothesis: str, test: str, seed: int
) -> JointTest:
    """Judge the largest |t| by Bonferroni's bound, or ("sup_t") by the draws behind the band."""
    errors, df = estimates.std_errors, estimates.sampling.df
    if not len(rows := rows[np.isfinite(errors[rows])]):
        return no_test(hypothesis, "there is nothing to test")
    statistics, symbol = estimates.centres[rows] / errors[rows], "t"
    if estimates.sampling.is_moderated:
        # The rows' t laws differ, so put them on the normal's scale.
        tails = np.maximum(p_values(statistics, estimates.df[rows]), 1e-300)
        statistics, df, symbol = scipy.special.ndtri(tails / 2), np.inf, "z"
    largest = np.abs(statistics).max(initial=1e-100)
    single = float(p_values(largest, df))
    p_value, name = min(single * len(rows), 1.0), "Bonferroni"
    if test == "sup_t":
        if estimates.draws is not None:
            draws = np.abs(estimates.draws[:, rows] / errors[rows]).max(axis=1)
        elif len(rows) <= MAX_JOINT:
            draws = largest_gaussian(estimates.correlation_of(rows), seed)
        else:
            return no_test(hypothesis, "too many estimates; use 'bonferroni'")
        beyond = (
            draws >= largest
            if np.isinf(df)
            else scipy.special.chdtr(df, df * (draws / largest) ** 2)
        )
        # The exact p-value lies between these two, which matters where draws are too rare.
        p_value, name = float(np.clip(beyond.mean(), single, p_value)), "sup-t"
    law = f"largest of {len(rows)} |{symbol}| ({name})"
    return JointTest(hypothesis, float(largest), len(rows), p_value, law=law)


def equality_test(estimates: Estimates, rows: Array, hypothesis: str) -> JointTest:
    """Test that the given rows are all equal."""
    if len(rows) > 2 * MAX_JOINT:
        return wald_test(estimates, rows, hypothesis)
    if estimates.sampling.is_moderated and len(rows) > 1:
        from_mean = estimates.take(rows).combine(np.eye(len(rows)) - 1 / len(rows))
        return wald_test(from_mean, np.arange(len(rows) if len(rows) > 2 else 1), hypothesis)
    covariance = estimates.covariance_of(rows)
    steps = np.diff(np.diff(covariance, axis=0), axis=1)
    varying = np.flatnonzero(np.diag(steps) > _SINGULAR * np.diag(covariance)[1:])
    if estimates.sampling.adjusts_df:
        return wald_test(
            estimates.take(rows).combine(np.diff(np.eye(len(rows)))), varying, hypothesis
        )
    sampling = replace(
        estimates.sampling, influence=KnownCovariance(steps), bias=None, parameter_df=None
    )
    gaps = Estimates.of_parameters(np.diff(estimates.centres[rows]), len(steps), sampling)
    return wald_test(gaps, varying, hypothesis)


def _why_singular(size: int, rank: int, n_clusters: int | None) -> str:
    cause = "some cohorts have too few units or clusters"
    if n_clusters is not None and n_clusters <= size:
        cause = f"there are only {counted(n_clusters, 'cluster')}"
    return (
        f"the covariance of these {size} estimates is singular (rank {rank}) because {cause}; "
        "test fewer of them, through aggregate('event', window=(lo, hi))"
    )


def bonferroni(tests: list[JointTest], hypothesis: str, statistic: str) -> JointTest:
    if not (tests := [test for test in tests if not test.reason]):
        return no_test(hypothesis, "there is nothing to test")
    worst = min(tests, key=lambda test: test.p_value)
    law = f"most significant of {len(tests)} {statistic} (Bonferroni)"
    p_value = min(worst.p_value * len(tests), 1.0)
    return JointTest(hypothesis, worst.statistic, len(tests), p_value, law=law)
