"""Every option of every method changes the result."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from support import PANEL_METHODS, data

import did

SPATIAL = {"vcov": "conley", "coordinates": "x1 + w", "cutoff": 20}
# Each option with a value other than its default, and what else it needs in order to matter.
SHARED = {
    "cohort": ("g", {"right": "1"}),
    "never": (2008, {"cohort": "g", "right": "1"}),
    "weights": ("w", {}),
    "cluster": ("state", {}),
    "panel": (False, {"panel": True}),
    "vcov": ("jackknife", {"cluster": "state"}),
    "coordinates": ("x1 + region", SPATIAL),
    "cutoff": (90, SPATIAL),
    "event_time": ("periods", {"time": "biennial"}),
    "by": ("x2", {}),
    "alpha": (0.2, {}),
    "seed": (1, {"bootstrap": 99}),
    "bootstrap": (99, {}),
    "multiplier": ("webb", {"bootstrap": 99}),
}
REGRESSION = {"vcov": ("hetero", {}), "small_sample": ("none", {})}
EVENTS = {"reference": (-2, {}), "bin": ((-2, 2), {})}
POISSON = {"family": "poisson", "left": "I(y**2)"}
COUNTS = {"offset": ("xt", POISSON), "exposure": ("wt", POISSON)}
SWITCHES = {
    "switchers": ("in", {"data": "onoff"}),
    "control": ("never", {}),
    "crossing": ("keep", {"data": "multivalued"}),
    "missing_treatment": ("drop", {"data": "multivalued_holes"}),
    "same_switchers": (True, {}),
    "lags": (1, {"data": "onoff"}),
}
GROUP_TIME = {
    "control": ("not_yet", {}),
    "estimator": ("reg", {"right": "d + x1"}),
    "base": ("universal", {}),
    "anticipation": (1, {}),
    "unbalanced": ("pooled", {"data": "unbalanced"}),
}
ALWAYS = {
    "iv": {"instrument": "pushed"},
    "triple_difference": {"eligible": "odd"},
    "changes_in_changes": {"bootstrap": 30},
}
REFUSED = {
    ("changes_in_changes", "multiplier"),
    ("had", "panel"),
    ("dose_response", "panel"),
    ("dose_response", "unbalanced"),
    *(("random_timing", o) for o in ("weights", "cluster", "panel", "bootstrap", "multiplier")),
    ("lp_did", "panel"),
    ("chained", "panel"),
    ("chained", "unbalanced"),
}
COUNT_PERIODS = ("did_l", "did_m", "lag_effects", "lp_did", "had", "iv")
FACTORS = {"placebos": (0, {}), "vcov": ("none", {})}
OWN = {
    "att_gt": GROUP_TIME
    | {
        "sizes": ("cell", {"weights": "wt"}),
        "baseline_outcome": (True, {}),
        "outcome_learner": (Ridge(9), {"right": "d + x1", "folds": 2}),
        "propensity_learner": (LogisticRegression(), {"right": "d + x1", "folds": 2}),
        "folds": (2, {"right": "d + x1"}),
        "efficient": (True, {"anticipation": 3}),
        "trim": (0.5, {"right": "d + x1"}),
        "covariate_timing": ("change", {"right": "d + xt"}),
    },
    "triple_difference": GROUP_TIME | {"eligible": ("x2", {})},
    "changes_in_changes": GROUP_TIME
    | {
        "estimator": ("distribution", {}),
        "vcov": ("jackknife", {"cluster": "state", "bootstrap": None}),
        "quantiles": (0.5, {}),
        "quantile_window": ((0, 0), {}),
    },
    "imputation": {
        "anticipation": (1, {}),
        "placebos": (2, {}),
        "spillover": ("I(odd * (year > 2005))", {}),
    },
    "two_stage": {"anticipation": (1, {}), "first_stage": ("full", {})},
    "twfe": REGRESSION | EVENTS | COUNTS | {"family": ("poisson", {"left": "I(y**2)"})},
    "sun_abraham": REGRESSION | EVENTS,
    "stacked": REGRESSION
    | {
        "window": ((-1, 1), {}),
        "control": ("not_yet", {}),
        "reweight": (True, {}),
        "exits": ("untreated", {"data": "onoff"}),
    },
    "did_l": SWITCHES
    | {
        "effects": (2, {}),
        "placebos": (1, {}),
        "normalized": (True, {}),
        "base": ("varying", {}),
        "vcov": ("path", {"data": "onoff"}),
        "continuous": (1, {"data": "multivalued"}),
        "discount": (0.9, {}),
        "outcome_range": ((-99, 99), {}),
        "paths": (2, {}),
        "other_treatments": ("odd", {}),
        "spell": ("after", {"other_treatments": "I(year > 2003)"}),
        "predictors": ("x1", {}),
    },
    "lag_effects": SWITCHES | {"cost": (1, {"lags": 1}), "discount": (0.5, {"lags": 1, "cost": 1})},
    "did_m": {
        "estimator": ("dr", {"data": "stayers", "continuous": 1}),
        "extrapolate": (False, {"data": "stayers", "continuous": 1}),
        "threshold": (0.5, {"data": "stayers", "continuous": 1}),
        "switchers": SWITCHES["switchers"],
        "estimand": ("ats", {"data": "multivalued"}),
        "placebos": (2, {}),
        "lags": SWITCHES["lags"],
        "continuous": (1, {"data": "multivalued"}),
        "other_treatments": ("odd", {}),
        "instrument": ("pushed", {}),
    },
    "etwfe": REGRESSION
    | COUNTS
    | {"control": ("never", {}), "family": ("logit", {"left": "I(y > 2)"})},
    "chained": GROUP_TIME,
    "iv": {"instrument": ("xt", {})},
    "lp_did": {
        "effects": (2, {}),
        "placebos": (1, {}),
        "control": ("never", {}),
        "reweight": (True, {}),
        "base_periods": ("all", {}),
        "baseline_outcome": (1, {}),
        "lagged_changes": (1, {}),
        "lags": (1, {"data": "onoff"}),
    },
    "had": {
        "effects": (2, {}),
        "placebos": (1, {}),
        "normalized": (True, {}),
        "estimand": ("att", {"right": "I(d * w)"}),
        "baseline": ("lowest", {"data": "dose"}),
        "control": ("quasi_stayers", {"right": "I(d * w)"}),
        "kernel": ("uniform", {"data": "dose"}),
        "bandwidth": (0.5, {"data": "dose"}),
    },
    "dose_response": {name: GROUP_TIME[name] for name in ("base", "anticipation", "unbalanced")}
    | {"degree": (1, {}), "knots": (1, {}), "doses": (1, {}), "control": ("never", {})},
    "random_timing": {
        "control": ("last", {}),
        "efficient": (False, {}),
        "permutations": (20, {}),
        "vcov": ("neyman", {}),
        "seed": (1, {"permutations": 99, "left": "xt"}),
    },
    "synthetic_control": FACTORS
    | {"solver": ("exact", {}), "demean": (True, {})}
    | {
        "augment": (True, {"solver": "exact", "data": "factor"}),
        "penalty": (1, {"augment": True, "data": "factor"}),
    },
    "synthetic_did": FACTORS
    | {
        "solver": ("exact", {}),
        "covariate_slopes": ("optimized", {"right": "d + xt", "solver": "exact"}),
    },
    "matrix_completion": FACTORS | {"factors": (1, {}), "penalty": (0.001, {})},
    "interactive_fe": FACTORS
    | {"factors": (1, {}), "held_out": ("treated", {"data": "factor", "left": "I(y**3)"})},
}
REFUSED |= {
    (method, option)
    for method in ("synthetic_control", "synthetic_did", "interactive_fe", "matrix_completion")
    for option in ("weights", "panel", "multiplier")
}
REFUSED |= {
    (method, option)
    for method, engine in PANEL_METHODS.items()
    for option in ("coordinates", "cutoff")
    if "conley" not in engine.variances()
}


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr("did.engines.synthetic.evidence.REFITS", 20)


def outcome(method, options):
    """Everything that the summary shows below its header, or that the fit was refused."""
    options = ALWAYS.get(method, {}) | options
    frame, right = data(options.pop("data", "balanced")), options.pop("right", "d")
    if method == "had" and "g" in frame:  # one date of adoption
        frame = frame[frame.g.isin([options.get("never", 0), 2005])]
    if method == "dose_response" and "g" in frame:
        is_dosed = frame.g > 0 if right == "1" else frame.d  # a constant dose needs cohort=
        frame = frame.assign(dose=is_dosed * frame.w * (frame.g != options.get("never")))
        right = "dose"
    frame["odd"], frame["pushed"] = frame.id % 2, frame.d * (1 + frame.id % 3)
    if options.pop("time", None):
        frame["year"] *= 2
    left = options.pop("left", "y")
    if "panel" in options:
        frame = frame.loc[np.repeat(frame.index, 1 + (frame.id % 2))]
    try:
        return (
            did.fit(f"{left} ~ {right} | id + year", frame, method, **options).summary()._sections
        )
    except did.DidError:
        return None


def test_the_list_is_complete():
    for method, engine in PANEL_METHODS.items():
        assert {*SHARED, *OWN[method], "progress"} == set(engine.option_names())


@pytest.mark.parametrize(
    ("method", "option"), [(method, option) for method in OWN for option in SHARED | OWN[method]]
)
def test_the_option_changes_the_result(method, option):
    value, needs = (SHARED | OWN[method])[option]
    if method == "had" and option in ("baseline", "control", "kernel", "bandwidth"):
        pytest.importorskip("nprobust", reason="needs the extra 'doses' (nprobust)")
    changed = outcome(method, needs | {option: value})
    if (method, option) in REFUSED:
        assert changed is None
    elif option == "event_time" and method in COUNT_PERIODS:
        assert changed == outcome(method, needs)
    else:
        assert changed is not None and changed != outcome(method, needs)


@pytest.mark.parametrize("method", PANEL_METHODS)
def test_help_names_every_option(method):
    function = getattr(did, method)
    for option in PANEL_METHODS[method].option_names():
        assert option in function.__signature__.parameters
        assert f"{option} :" in function.__doc__ or f"{option}, " in function.__doc__
