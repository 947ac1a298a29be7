"""One of everything that the package returns, with every table that it can hold."""

import functools

import numpy as np
import pandas as pd

import did

FORMULA, ADJUSTED = "y ~ treat | unit + time", "y ~ treat + z | unit + time"
DOSED, SWITCHING = "y ~ dose | unit + time", "y ~ onoff | unit + time"


def study():
    frame = did.simulate(120, 7, cohorts={4: 0.25, 6: 0.25}, clusters=30)
    rng = np.random.default_rng(0)
    return frame.assign(
        z=rng.normal(size=len(frame)),
        odd=frame.unit % 2,
        dose=frame.unit % 4 * (frame.time >= 5),
        onoff=did.simulate(120, 7, design="on/off").treat,
        price=frame.treat + rng.normal(size=len(frame)) / 4,
    )


def fits(df):
    options = {
        "att_gt": (ADJUSTED, {}),
        "imputation": (ADJUSTED, {}),
        "two_stage": (FORMULA, {"bootstrap": 50, "cluster": "cluster"}),
        "sun_abraham": (FORMULA, {"vcov": "hc2"}),
        "stacked": (FORMULA, {}),
        "twfe": (ADJUSTED, {"cluster": "unit + time"}),
        "did_l": (
            SWITCHING,
            {"effects": 2, "paths": 2, "predictors": "x", "discount": 0.9}
            | {"outcome_range": (-99, 99)},
        ),
        "lag_effects": (SWITCHING, {"lags": 1, "cost": 1}),
        "did_m": ("y ~ price | unit + time", {"instrument": "treat", "continuous": 1}),
        "etwfe": (FORMULA, {}),
        "lp_did": (FORMULA, {"effects": 2}),
        "chained": (FORMULA, {}),
        "iv": ("y ~ price | unit + time", {"instrument": "treat"}),
        "had": (DOSED, {}),
        "dose_response": (DOSED, {"degree": 1}),
        "random_timing": (FORMULA, {"permutations": 20}),
        "triple_difference": (FORMULA, {"eligible": "odd"}),
        "changes_in_changes": (FORMULA, {"bootstrap": 20}),
        "synthetic_control": (FORMULA, {"bootstrap": 20, "solver": "exact"}),
        "synthetic_did": (ADJUSTED, {"vcov": "jackknife", "solver": "exact"}),
        "interactive_fe": (FORMULA, {"bootstrap": 20}),
        "matrix_completion": (FORMULA, {"bootstrap": 20}),
    }
    return {name: did.fit(formula, df, name, **own) for name, (formula, own) in options.items()}


def checks(df):
    return {
        "bacon": did.bacon(FORMULA, df),
        "bacon, covariates": did.bacon(ADJUSTED, df),
        "balance_test": did.balance_test(FORMULA, df, permutations=20),
        "carryover_test": did.carryover_test(SWITCHING, df),
        "effect_curve": did.effect_curve("y ~ treat + x | unit + time", df, degree=1),
        "overlap": did.overlap(ADJUSTED, df),
        "power": did.power(FORMULA, df, replications=20),
        "checklist": did.checklist(FORMULA, df),
        "compare": did.compare(FORMULA, df),
        "conditional_pretrend_test": did.conditional_pretrend_test(ADJUSTED, df, bootstrap=20),
        "coverage": did.coverage(FORMULA, df, replications=20),
        "describe": did.describe(FORMULA, df),
        "few_groups": did.few_groups(FORMULA, df, bootstrap=99),
        "functional_form_test": did.functional_form_test(FORMULA, df, bins=4),
        "heterogeneity": did.heterogeneity(FORMULA, df, predictors="x"),
        "imputed_effects": did.imputed_effects(FORMULA, df),
        "linearity_test": did.linearity_test(DOSED, df, bootstrap=20),
        "twfe_weights": did.twfe_weights(FORMULA, df, predictors="x"),
    }


@functools.cache
def specimens():
    df = study()
    result = did.att_gt(FORMULA, df)
    kinds = ("cell", "event", "cohort", "calendar", "cumulative", "simple")
    return {
        **fits(df),
        **checks(df),
        **{f"aggregate({kind})": result.aggregate(kind) for kind in kinds},
        "did_l, normalized": did.did_l(SWITCHING, df, effects=2, normalized=True),
        "by": did.att_gt(FORMULA, df, by="odd"),
        "cross-sections": did.att_gt(ADJUSTED, df, panel=False),
        "folds": did.att_gt(ADJUSTED, df, folds=2),
        "improved": did.att_gt(ADJUSTED, df, estimator="dr_improved", covariate_timing="both"),
        "spillovers": did.imputation(FORMULA, df, spillover="I(odd * (time > 4))"),
        "conley": did.twfe(FORMULA, df, vcov="conley", coordinates="x + odd", cutoff=9),
        "poisson": did.twfe("I(y**2) ~ treat | unit + time", df, family="poisson"),
        "equivalence_test": result.equivalence_test(1),
        "two_by_two": did.two_by_two("y ~ odd*I(time > 3) + x", df),
        "outcomes": did.att_gt(f"z + {FORMULA}", df),
        "percent": result.aggregate("simple", scale="percent_from_log"),
        "counterfactual": result.counterfactual(),
        "att": result.att,
        "pretrend_test": result.pretrend_test(),
        "pretrend_power": result.pretrend_power(0.8),
        "sensitivity": result.sensitivity("smooth", m=[0, 0.1]),
        "summary": result.summary(),
        "note": did.Note("kind", "message"),
        "parse": did.parse("y ~ d + x | id + year + region^year | cluster=state"),
        "table": did.table([result]),
        "stata, regression": did.stata("reghdfe y treat z, a(unit time)", df),
        "stata, imputation": did.stata(
            "gen g = first_treat if first_treat\ndid_imputation y unit time g, horizons(0/1)", df
        ),
        "r.aggte": did.r.aggte(
            did.r.att_gt("y", "time", "unit", "first_treat", data=df, biters=20)
        ),
        "simulate": did.simulate(10, 3),
    }


def tables(specimen):
    """Name each frame that the object gives."""
    if isinstance(specimen, pd.DataFrame):
        return {"frame": specimen}
    found = {"tidy()": specimen.tidy()} if hasattr(specimen, "tidy") else {}
    if hasattr(specimen, "details"):
        own = specimen._members[0].extras if isinstance(specimen, did.Result) else specimen._details
        found |= {f"details({name})": specimen.details(name) for name in own}
    return found
