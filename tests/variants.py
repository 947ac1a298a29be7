"""The calls whose results a release stores: each way in which a result can be put together."""

import datetime
import functools
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import did

PLAIN, ADJUSTED = "y ~ treat | unit + time", "y ~ treat + z | unit + time"
FIXED, SWITCHING = "y ~ treat + x | unit + time", "y ~ onoff | unit + time"
DOSED, PRICED = "y ~ dose | unit + time", "y ~ price | unit + time"
WEIGHTED, CLUSTERED, ROWS = {"weights": "w"}, {"cluster": "cluster"}, {"panel": False}
FEW_DRAWS = {"bootstrap": 20}
EXACT = FEW_DRAWS | {"solver": "exact"}


@functools.cache
def panel():
    frame = did.simulate(72, 6, cohorts={4: 0.3, 5: 0.3}, clusters=12)
    rng, unit = np.random.default_rng(0), frame.unit
    return frame.assign(
        z=rng.normal(size=len(frame)),
        price=frame.treat + rng.normal(size=len(frame)) / 4,
        n=rng.poisson(2 + frame.treat),
        w=1 + unit % 3,
        odd=unit % 2,
        half=np.where(unit % 2, "north", "south"),
        across=np.where(rng.permutation(73)[unit] % 2, "a", "b"),
        region=unit % 3,
        dose=unit % 4 * (frame.time >= 4),
        spread=rng.uniform(size=73)[unit] * (frame.time >= 4),
        onoff=did.simulate(72, 6, design="on/off").treat,
        block=(frame.first_treat == 4) & (frame.time >= 4),
        g=frame.first_treat.where(frame.first_treat > 0),
        never=(frame.first_treat == 0).astype(int),
        event=(frame.time - frame.first_treat).where(frame.first_treat > 0, np.inf),
    )


def gaps():
    frame = panel()
    return frame[np.random.default_rng(1).random(len(frame)) > 0.05]


def relabelled(periods):
    return panel().assign(time=pd.Index(periods).take(panel().time - 1))


def fit(method, formula=PLAIN, data=panel, **options):
    return lambda: did.fit(formula, data(), method, **options)


def check(function, formula=PLAIN, data=panel, **options):
    return lambda: function(formula, data(), **options)


# Each method's formula and options, and the variants that it refuses.
METHODS = {
    "att_gt": (PLAIN, {}, ()),
    "imputation": (PLAIN, {}, ()),
    "two_stage": (PLAIN, {}, ()),
    "sun_abraham": (PLAIN, {}, ()),
    "stacked": (PLAIN, {}, ()),
    "twfe": (PLAIN, {}, ()),
    "etwfe": (PLAIN, {}, ()),
    "lp_did": (PLAIN, {"effects": 2}, ("cross-sections",)),
    "chained": (PLAIN, {}, ("cross-sections",)),
    "triple_difference": (PLAIN, {"eligible": "odd"}, ()),
    "changes_in_changes": (PLAIN, FEW_DRAWS | {"quantiles": (0.25, 0.5)}, ("covariates",)),
    "iv": (PRICED, {"instrument": "treat"}, ()),
    "did_l": (SWITCHING, {"effects": 2, "placebos": 1}, ()),
    "lag_effects": (SWITCHING, {"lags": 1}, ()),
    "did_m": (SWITCHING, {}, ()),
    "had": (DOSED, {}, ("covariates", "cross-sections")),
    "synthetic_control": (PLAIN, EXACT, ("weights", "cross-sections")),
    "synthetic_did": (PLAIN, EXACT, ("weights", "cross-sections")),
    "matrix_completion": (PLAIN, FEW_DRAWS, ("weights", "cross-sections")),
    "interactive_fe": (PLAIN, FEW_DRAWS | {"factors": 1}, ("weights", "cross-sections")),
}


def methods():
    extras = {"weights": WEIGHTED, "clusters": CLUSTERED, "cross-sections": ROWS}
    extras |= {"gaps": {"data": gaps}, "bootstrap": FEW_DRAWS, "covariates": {}}
    for method, (formula, options, refused) in METHODS.items():
        yield method, fit(method, formula, **options)
        for extra in extras:
            if extra in refused or extra in options:
                continue
            covariate = " + x |" if method == "etwfe" else " + z |"
            written = formula.replace(" |", covariate) if extra == "covariates" else formula
            yield f"{method}, {extra}", fit(method, written, **options | extras[extra])


def variances():
    for vcov in ("hetero", "iid", "hc2"):
        for method in ("twfe", "sun_abraham", "stacked"):
            yield f"{method}, vcov={vcov}", fit(method, vcov=vcov)
    for vcov in ("hetero", "iid"):
        yield f"etwfe, vcov={vcov}", fit("etwfe", vcov=vcov)
    yield "did_l, vcov=path", fit("did_l", SWITCHING, effects=2, vcov="path")
    yield "did_l, vcov=delta", fit("did_l", ADJUSTED, effects=2, vcov="delta")
    yield "did_l, vcov=bootstrap", fit("did_l", SWITCHING, effects=2, vcov="bootstrap", **FEW_DRAWS)
    few = "y ~ block | unit + time"
    for method in ("synthetic_control", "synthetic_did", "interactive_fe"):
        options = {"factors": 1} if method == "interactive_fe" else {"solver": "exact"}
        yield f"{method}, vcov=placebo", fit(method, few, vcov="placebo", **options | FEW_DRAWS)
        yield f"{method}, vcov=none", fit(method, few, vcov="none", **options)
    yield (
        "synthetic_control, augmented",
        fit("synthetic_control", few, augment=True, vcov="conformal", alpha=0.4),
    )
    yield "synthetic_did, vcov=jackknife", fit("synthetic_did", vcov="jackknife", solver="exact")
    yield "twfe, two ways", fit("twfe", cluster="cluster + time")
    yield "twfe, hc2 by cluster", fit("twfe", ADJUSTED, vcov="hc2", **CLUSTERED)
    yield "att_gt, mammen", fit("att_gt", FIXED, multiplier="mammen", **FEW_DRAWS)
    yield "att_gt, webb", fit("att_gt", FIXED, multiplier="webb", **FEW_DRAWS | CLUSTERED)


def subgroups():
    separate, shared = {"by": "half"}, {"by": "across"} | CLUSTERED
    for method in ("att_gt", "imputation", "twfe", "did_l"):
        yield f"{method}, by", fit(method, **separate)
        yield f"{method}, by, shared clusters", fit(method, ADJUSTED, **shared)
    yield "att_gt, by, bootstrap", fit("att_gt", **separate | FEW_DRAWS)
    yield "att_gt, by, shared clusters, bootstrap", fit("att_gt", **shared | FEW_DRAWS)
    yield "twfe, by, hc2", fit("twfe", vcov="hc2", **shared)
    yield "synthetic_did, by", fit("synthetic_did", **separate | EXACT)
    for dtype in ("category", "boolean"):
        frame = functools.partial(lambda dtype: panel().astype({"odd": dtype}), dtype)
        yield f"att_gt, by {dtype}", fit("att_gt", data=frame, by="odd")


def periods():
    labels = {
        "dates": pd.date_range("2020-01-01", periods=6, freq="MS"),
        "zoned times": pd.date_range("2020-01-01", periods=6, freq="D", tz="UTC"),
        "days": [datetime.date(2020, 1, day) for day in range(1, 7)],
        "quarters": pd.period_range("2020Q1", periods=6, freq="Q"),
        "text": [f"2020-0{month}" for month in range(1, 7)],
        "categories": pd.CategoricalIndex(list("fedcba"), list("fedcba"), ordered=True),
        "fractions": np.arange(6) / 4,
        "uneven": [1, 2, 4, 5, 8, 9],
    }
    for name, values in labels.items():
        frame = functools.partial(relabelled, values)
        yield f"att_gt, {name}", fit("att_gt", data=frame)
        if name in ("dates", "quarters", "text"):
            yield f"describe, {name}", check(did.describe, data=frame)
        if name in ("dates", "uneven"):
            yield f"did_l, {name}", fit("did_l", data=frame, effects=2)


def learners():
    from sklearn.linear_model import LinearRegression, LogisticRegression

    models = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    return did.att_gt(FIXED, panel(), folds=2, **models)


def iterated():
    """Solve the fixed effects as is done when there are thousands of them."""
    with mock.patch("did.numerics.semidefinite.MAX_DIRECT", 0):
        return did.imputation(ADJUSTED + " + region^time", panel())


def partitioned(method, formula, **options):
    with tempfile.TemporaryDirectory() as folder:
        for part, rows in panel().groupby("odd"):
            rows.to_parquet(Path(folder, f"{part}.parquet"))
        return did.fit(formula, folder, method, **options)


def used(call):
    """Fill the caches."""
    result = call()
    str(result), result.tidy(), result.cov_params(), result.pretrend_power()
    result.aggregate("cohort", (0, 1)).tidy()
    return result


def special_fits():
    yield "att_gt, learners", learners
    yield "att_gt, folds", fit("att_gt", FIXED, folds=2, **ROWS)
    yield "att_gt, ipw", fit("att_gt", FIXED, estimator="ipw", control="not_yet", anticipation=1)
    yield "att_gt, reg", fit("att_gt", FIXED, estimator="reg", base="universal", alpha=0.1)
    yield "att_gt, pairs", fit("att_gt", FIXED, gaps, unbalanced="pairs", sizes="cell")
    yield "att_gt, pooled", fit("att_gt", FIXED, gaps, unbalanced="pooled", **WEIGHTED | CLUSTERED)
    yield "att_gt, baseline", fit("att_gt", baseline_outcome=True)
    yield "imputation, trends", fit("imputation", "y ~ treat | unit + time + region[time]")
    yield "two_stage, full", fit("two_stage", ADJUSTED, first_stage="full")
    yield "twfe, further effect", fit("twfe", ADJUSTED + " + region^time", bin=(-2, 1))
    yield "twfe, no event study", fit("twfe", SWITCHING)
    yield "imputation, iterated", iterated
    yield "etwfe, poisson", fit("etwfe", "n ~ treat | unit + time", family="poisson")
    yield "had, quasi-stayers", fit("had", "y ~ spread | unit + time", bandwidth=0.8)
    yield "did_l, tables", fit("did_l", SWITCHING, effects=2, paths=2, predictors="x", discount=0.9)
    yield "did_l, normalized", fit("did_l", SWITCHING, effects=2, normalized=True, base="varying")
    yield "did_m, instrument", fit("did_m", PRICED, instrument="treat", continuous=1)
    yield "lag_effects, cost", fit("lag_effects", SWITCHING, lags=1, cost=1)
    yield "synthetic_did, frank_wolfe", fit("synthetic_did", vcov="none", placebos=1)
    yield "partitioned att_gt", lambda: partitioned("att_gt", FIXED)
    yield "partitioned imputation", lambda: partitioned("imputation", ADJUSTED, **CLUSTERED)
    yield "used att_gt", lambda: used(fit("att_gt", FIXED, **FEW_DRAWS))
    yield "used did_l", lambda: used(fit("did_l", effects=2, placebos=2))
    yield "used by", lambda: used(fit("sun_abraham", by="half"))


CSDID = "csdid y x, ivar(unit) time(time) gvar(first_treat)"
JWDID = "jwdid y, ivar(unit) tvar(time) gvar(first_treat)"
DID2S = "did2s y, first_stage(i.unit i.time) treatment(treat) cluster(unit)"
DUMMIES = "gen lead2 = event == -2\ngen lag0 = event == 0\ngen lag1 = event == 1\n"
STATA = {
    "csdid": CSDID,
    "csdid, agg": f"{CSDID} notyet long2 agg(event)",
    "csdid, wboot": f"{CSDID} wboot reps(20) pointwise agg(group)",
    **{f"estat {word}": f"{CSDID}\nestat {word}" for word in ("simple", "group", "calendar")},
    **{f"estat {word}": f"{CSDID}\nestat {word}" for word in ("attgt", "pretrend", "all")},
    **{f"estat {word}": f"{CSDID}\nestat {word}, window(0 1)" for word in ("event", "cevent")},
    "did_imputation": "did_imputation y unit time g",
    "did_imputation, horizons": "did_imputation y unit time g, horizons(0/1) pretrends(2)",
    "did2s": f"{DID2S} second_stage(treat)",
    "did_multiplegt_dyn": "did_multiplegt_dyn y unit time onoff, effects(2) placebo(1) controls(z)",
    "did_multiplegt_stat": "did_multiplegt_stat y unit time onoff, exact_match placebo(1)",
    "eventstudyinteract": f"{DUMMIES}eventstudyinteract y lead2 lag0 lag1, absorb(unit time) "
    "cohort(g) control_cohort(never) vce(cluster unit)",
    "twowayfeweights": "twowayfeweights y unit time treat, type(feTR) test_random_weights(x)",
    "bacondecomp": "xtset unit time\nbacondecomp y treat",
    "did_had": "did_had y unit time spread, effects(2) placebo(1)",
    "stute_test": "stute_test y spread if time == 5, seed(1) brep(20)",
    "sdid": "sdid y unit time block, vce(jackknife)",
    "jwdid": JWDID,
    "jwdid, estat": f"{JWDID} never\nestat event",
    "lpdid": "lpdid y, unit(unit) time(time) treat(treat) pre(2) post(1)",
    "regress": "regress y treat z i.time [aw=w], robust",
    "regress, hc2": "regress y treat i.time, vce(hc2 cluster, dfadjust)",
    "areg": "areg y treat i.time, absorb(unit)",
    "reghdfe": "reghdfe y treat z, absorb(unit time) vce(cluster cluster time)",
    "xtreg": "xtset unit time\nxtreg y treat i.time, fe vce(cluster unit)",
    "testparm": "regress y treat i.time\ntestparm i.time",
}


def bridges():
    for name, command in STATA.items():
        yield f"stata {name}", lambda command=command: did.stata(command, panel())
    r, columns = did.r, ("y", "unit", "time")

    def att_gt():
        return r.att_gt("y", "time", "unit", "first_treat", "~ x", panel(), biters=20)

    def did2s(second_stage):
        return lambda: r.did2s(panel(), "y", "~ 0 | unit + time", second_stage, "treat", "unit")

    def did_imputation(**options):
        return lambda: r.did_imputation(panel(), "y", "first_treat", "time", "unit", **options)

    yield "r att_gt", att_gt
    for kind in ("simple", "dynamic", "group", "calendar"):
        yield f"r aggte {kind}", lambda kind=kind: r.aggte(att_gt(), kind)
    yield "r aggte, balanced", lambda: r.aggte(att_gt(), "dynamic", 1, -2, cband=False)
    yield "r did2s", did2s("~ treat")
    yield "r did2s, events", did2s("~ i(event, ref = c(-1, Inf))")
    yield "r did2s, cohorts", did2s("~ i(first_treat, treat)")
    yield "r did_imputation", did_imputation()
    yield "r did_imputation, horizon", did_imputation(horizon=[0, 1], pretrends=[-2, -1])
    yield (
        "r did_multiplegt_dyn",
        lambda: r.did_multiplegt_dyn(panel(), *columns, "onoff", effects=2),
    )
    yield "r twowayfeweights", lambda: r.twowayfeweights(panel(), *columns, "onoff", "feS")


def checks():
    yield "bacon", check(did.bacon)
    yield "bacon, covariates", check(did.bacon, ADJUSTED, **WEIGHTED)
    yield "balance_test", check(did.balance_test, permutations=20)
    yield "balance_test, switching", check(did.balance_test, SWITCHING)
    yield "checklist", check(did.checklist)
    yield "checklist, switching", check(did.checklist, SWITCHING)
    yield "compare", check(did.compare)
    yield "compare, uneven", check(did.compare, data=lambda: relabelled([2, 4, 6, 8, 10, 12]))
    yield "conditional_pretrend_test", check(did.conditional_pretrend_test, FIXED, **FEW_DRAWS)
    yield "coverage", check(did.coverage, replications=20)
    yield "describe", check(did.describe, data=gaps)
    yield "describe, switching", check(did.describe, SWITCHING)
    yield "few_groups", check(did.few_groups, bootstrap=99)
    yield "few_groups, event", check(did.few_groups, bootstrap=99, event=0)
    yield "functional_form_test", check(did.functional_form_test, bins=4)
    yield "heterogeneity", check(did.heterogeneity, predictors="x")
    yield "imputed_effects", check(did.imputed_effects)
    yield "linearity_test", check(did.linearity_test, "y ~ spread | unit + time", **FEW_DRAWS)
    yield "twfe_weights", check(did.twfe_weights, predictors="x")
    yield "twfe_weights, event", check(did.twfe_weights, event=0)
    yield "twfe_weights, others", check(did.twfe_weights, other_treatments="onoff")


def pieces():
    whole, split = fit("att_gt"), fit("att_gt", by="half")
    outside = [0.1, 0.2, 1.0], np.eye(3) / 25, [-3, -2, 0]
    yield "event study from elsewhere", lambda: did.Effects.from_event_study(*outside)
    yield "aggregation", lambda: whole().aggregate("event", (-2, 1), 1)
    yield "aggregation, by", lambda: split().aggregate("cohort")
    yield "att, by", lambda: split().att
    yield "att, hc2", lambda: fit("twfe", vcov="hc2")().att
    yield "pretrend_test", lambda: whole().pretrend_test(test="sup_t")
    yield "sensitivity, relative", lambda: whole().sensitivity(m=[0.5])
    yield "sensitivity, by", lambda: split().sensitivity("smooth", m=[0.1])
    yield "pretrend_power, by", lambda: split().pretrend_power()
    yield "summary, stata", lambda: whole().summary("stata")
    yield "table", lambda: did.table({"All": whole(), "Halves": split()}, events=True)
    yield "spec", lambda: did.parse("y ~ d + x | id + t + region[t] | window=(-2, 3)")
    yield "note", lambda: did.Note("kind", "message", rows=2)


def variants():
    """Name each call, which takes no arguments."""
    groups = methods, variances, subgroups, periods, special_fits, bridges, checks, pieces
    return {name: call for group in groups for name, call in group()}
