"""Simulated studies that tests in several folders share."""

import numpy as np
import pandas as pd

from did.engines import METHODS

OPTIONS = {
    "att_gt": {
        "control": ["not_yet"],
        "base": ["universal"],
        "anticipation": [1],
        "unbalanced": ["pairs", "pooled"],
        "estimator": ["ipw", "reg", "dr_improved"],
        "covariate_timing": ["change", "both"],
        "baseline_outcome": [True, 2],
        "folds": [2],
    },
    "triple_difference": {"control": ["not_yet"], "unbalanced": ["pairs", "pooled"]},
    "changes_in_changes": {
        "control": ["not_yet"],
        "base": ["universal"],
        "unbalanced": ["pairs", "pooled"],
        "estimator": ["distribution", "quantile"],
    },
    "imputation": {"anticipation": [1], "placebos": [0, 3]},
    "two_stage": {"anticipation": [1], "first_stage": ["full"]},
    "twfe": {"vcov": ["hetero", "iid", "hc2"], "bin": [(-1, 1)], "cluster": ["id + year"]},
    "sun_abraham": {"reference": ["untreated", -2], "bin": [(-2, 0)], "small_sample": ["all"]},
    "stacked": {
        "control": ["not_yet"],
        "reweight": [True],
        "window": [(-1, 0)],
        "exits": ["untreated"],
    },
    "did_l": {
        "normalized": [True],
        "same_switchers": [True, "placebos"],
        "crossing": ["keep"],
        "base": ["varying"],
        "vcov": ["path"],
        "continuous": [1],
        "discount": [0.5],
        "lags": [1],
        "paths": [2],
        "predictors": ["z"],
        "other_treatments": ["I(year > 0)"],
        "control": ["never"],
    },
    "lag_effects": {"same_switchers": [True], "lags": [1], "crossing": ["keep"]},
    "did_m": {
        "lags": [1],
        "placebos": [0, 2],
        "switchers": ["out"],
        "continuous": [1],
        "instrument": ["x"],
        "other_treatments": ["x"],
        "estimator": ["ipw", "dr"],
        "threshold": [0.5],
    },
    "etwfe": {"control": ["never"], "family": ["poisson", "probit"], "vcov": ["hetero", "iid"]},
    "chained": {"control": ["not_yet"], "base": ["universal"], "anticipation": [1]},
    "lp_did": {
        "reweight": [True],
        "base_periods": [2, "all"],
        "lags": [1],
        "effects": [2],
        "baseline_outcome": [1],
    },
    "iv": {},
    "dose_response": {"control": ["never"], "base": ["universal"], "anticipation": [1]},
    "random_timing": {"control": ["last"], "vcov": ["neyman"], "permutations": [20]},
    "had": {"estimand": ["att"], "baseline": ["lowest"], "normalized": [True]},
    "synthetic_control": {
        "demean": [True],
        "vcov": ["placebo", "none", "conformal"],
        "solver": ["exact"],
        "augment": [True],
    },
    "synthetic_did": {
        "vcov": ["jackknife", "placebo", "none"],
        "placebos": [0, 1],
        "covariate_slopes": ["optimized"],
    },
    "matrix_completion": {"penalty": [0.01], "factors": [1], "vcov": ["placebo", "none"]},
    "interactive_fe": {"factors": [1, (0, 1)], "vcov": ["placebo", "none"]},
}
SHARED = {
    "weights": ["w"],
    "cluster": ["state"],
    "panel": [False],
    "bootstrap": [20],
    "by": ["state"],
}


def random_study(method, seed):
    rng = np.random.default_rng(seed)
    units, periods = rng.choice([1, 2, 3, 5, 9, 20, 20]), rng.choice([1, 2, 3, 4, 4, 6, 6])
    unit, year = np.divmod(np.arange(units * periods), periods)
    d = year >= rng.integers(0, periods + rng.integers(1, 4), units)[unit]
    if rng.random() < (0.6 if "fuzzy" in METHODS[method].designs else 0.15):
        d = d * rng.integers(0, rng.choice([2, 4]), len(d)) + (unit % 3 == 0) * rng.integers(2)
    if method == "had":
        d = (year >= periods // 2) * (unit % 3)
    if method == "dose_response":
        d = d * (1 + unit % 7)
    columns = {"y": rng.normal(size=len(d)).round(rng.choice([0, 3])), "d": d * 1.0}
    columns |= {"x": rng.integers(3, size=len(d)) * 1.0, "w": rng.choice([0, 1, 1, 2, 3.0], len(d))}
    frame = pd.DataFrame(columns)
    frame = frame.mask(rng.random(frame.shape) < rng.choice([0, 0, 0.1]))
    frame = frame.assign(
        id=unit, year=year**2 if seed % 5 == 0 else year, state=unit % 2, z=unit % 4
    )
    frame = frame[rng.random(len(frame)) >= rng.choice([0, 0, 0.2])]
    choices = SHARED | OPTIONS[method]
    options = {k: own[rng.integers(len(own))] for k, own in choices.items() if rng.random() < 0.18}
    if method == "dose_response":
        options["degree"] = 1
    if method == "iv":
        options["instrument"] = "x"
    if method == "triple_difference":
        frame, options["eligible"] = frame.assign(q=frame.id // 2 % 2), "q"
    terms = rng.choice(["", "", "", "+ x", "+ C(z)"])
    effects = rng.choice(["", "", "", "", "+ state^year", "+ id[year]"])
    return f"y ~ d {terms} | id + year {effects}", frame, options
