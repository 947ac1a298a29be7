"""Simulated panels whose true effects are known."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from did.errors import DidError, unknown
from did.numerics import Array


def simulate(
    units: int = 500,
    periods: int = 8,
    *,
    design: Literal["staggered", "on/off"] = "staggered",
    cohorts: Mapping[int, float] | None = None,
    effect: float | Callable[[Array, Array], Any] | None = None,
    heterogeneity: float = 0.0,
    confounding: float = 0.0,
    noise: float = 1.0,
    persistence: float = 0.0,
    clusters: int = 50,
    cluster_noise: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a balanced panel, with each row's true effect in the column ``effect``.

    >>> import did
    >>> df = did.simulate(200, 6, noise=0)
    >>> truth = df.loc[df.treat == 1, "effect"].mean()
    >>> bool(abs(did.fit("y ~ treat | unit + time", df).att.estimate - truth) < 1e-10)
    True

    The other columns are ``unit``, ``time`` (from 1), ``y``, ``treat``, ``first_treat`` (0 for
    never), a fixed covariate ``x``, and ``cluster``.

    design : "staggered" treatment stays on; "on/off" treatment lasts one to three periods.
    cohorts : the probability of starting in each period; the rest are never treated. By default
        three evenly spread cohorts hold a fifth of the units each.
    effect : a number, or a function of (cohort, event time) arrays; by default 1 + event / 2.
    heterogeneity : standard deviation of the units' own additions to the effect.
    confounding : how much ``x`` raises both the odds of treatment and the untreated trend. Unless
        it is 0, trends are parallel only given ``x``.
    noise, persistence : standard deviation and first-order autocorrelation of the errors.
    clusters, cluster_noise : the number of clusters, and the size of their shocks each period.
    """
    if design not in ("staggered", "on/off"):
        raise unknown("design", design, ("staggered", "on/off"))
    if not all(isinstance(n, int | np.integer) and n >= 2 for n in (units, periods, clusters)):
        raise DidError("units, periods and clusters must be whole numbers of 2 or more.")
    if min(noise, heterogeneity, cluster_noise) < 0 or not -1 < persistence < 1:
        raise DidError("Standard deviations must be 0 or more, and persistence between -1 and 1.")
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(units, 1))
    time = np.arange(1, periods + 1)
    first = _adoption(rng, confounding * x, _shares(cohorts, periods))
    event = time - first
    treated = (first > 0) & (event >= 0)
    if design == "on/off":
        treated &= event < rng.integers(1, 4, size=(units, 1))
    size = _mean_effect(effect, first, event)
    true_effect = np.where(treated, size + heterogeneity * rng.normal(size=(units, 1)), 0.0)
    cluster = rng.integers(clusters, size=(units, 1))
    level = x + (first > 0) + rng.normal(size=(units, 1))
    shocks = cluster_noise * rng.normal(size=(clusters, periods))[cluster[:, 0]]
    errors = noise * _autoregression(rng, units, periods, persistence)
    y = level + (0.2 + confounding * x / 2) * time + shocks + errors + true_effect
    columns = {
        "unit": np.arange(1, units + 1)[:, None],
        "time": time,
        "y": y,
        "treat": treated.astype(np.int64),
        "first_treat": first,
        "effect": true_effect,
        "x": x,
        "cluster": cluster + 1,
    }
    return pd.DataFrame(
        {name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()}
    )


def _mean_effect(
    effect: float | Callable[[Array, Array], Any] | None, cohort: Array, event: Array
) -> Any:
    if effect is None:
        return 1 + event / 2
    return effect(cohort, event) if callable(effect) else effect


def _shares(cohorts: Mapping[int, float] | None, periods: int) -> dict[int, float]:
    if cohorts is None:
        dates = np.unique(np.clip(np.round(periods * np.array([0.4, 0.6, 0.85])), 2, periods))
        return {int(date): 0.6 / len(dates) for date in dates}
    is_valid = isinstance(cohorts, Mapping) and cohorts and min(cohorts) >= 1
    if not is_valid or min(cohorts.values()) <= 0 or sum(cohorts.values()) > 1 + 1e-9:
        raise DidError("cohorts maps periods to shares that sum to at most 1: {3: 0.2, 5: 0.3}.")
    return dict(cohorts)


def _adoption(rng: np.random.Generator, tilt: Array, shares: dict[int, float]) -> Array:
    """Draw from a multinomial logit, so that the propensity score is a logit too."""
    never = np.full_like(tilt, max(1 - sum(shares.values()), 0))
    odds = np.hstack([never, np.exp(tilt) * list(shares.values())]).cumsum(axis=1)
    choice = (rng.random(tilt.shape) * odds[:, -1:] > odds).sum(axis=1)
    return np.array([0, *shares])[choice][:, None]


def _autoregression(rng: np.random.Generator, units: int, periods: int, rho: float) -> Array:
    errors = rng.normal(size=(periods, units))
    for period in range(1, periods):
        errors[period] = rho * errors[period - 1] + np.sqrt(1 - rho**2) * errors[period]
    return errors.T
