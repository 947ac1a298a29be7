"""The simulations and timings of docs/intervals.md, apart from the plain placebo laws.

python tests/benchmarks/intervals.py harder [--draws 500]
python tests/benchmarks/intervals.py thresholds [--draws 10000]
python tests/benchmarks/intervals.py costs
"""

import argparse
import timeit
import warnings

import numpy as np
import pandas as pd

import did

NEVER = 99
COHORTS = {25: {3: 2, 4: 1, 5: 5, 6: 5, 7: 4, 8: 5, 9: 3}, 10: {4: 1, 5: 2, 6: 3, 7: 2, 8: 2}}
LINEAR = ["att_gt", "imputation", "two_stage", "sun_abraham", "did_l", "twfe"]
SCENARIOS = ["twice as noisy", "twice as noisy after adoption", "unequal effects", "covariate"]


def placebo_law(homicides, treated, scenario, rng):
    """Give random states a law whose mean effect is 1."""
    n_states, n_years = homicides.shape
    dates = np.repeat(list(COHORTS[treated]), list(COHORTS[treated].values()))
    x, year = rng.normal(size=n_states), np.arange(n_years)
    start = np.full(n_states, NEVER)
    eagerness = rng.logistic(size=n_states) + (x if scenario == "covariate" else 0)
    start[np.argsort(-eagerness)[:treated]] = rng.permutation(dates)
    d, noise = year >= start[:, None], homicides - homicides.mean(axis=0)
    noise -= noise.mean(axis=1, keepdims=True)
    added = {
        "twice as noisy": noise * (start < NEVER)[:, None],
        "twice as noisy after adoption": noise * d,
        "unequal effects": d * rng.normal(0, 0.2, (n_states, 1)),
        "covariate": 0.05 * np.outer(x, year),
    }[scenario]
    state, year = np.divmod(np.arange(d.size), n_years)
    y = (homicides + d + added).ravel()
    return pd.DataFrame({"state": state, "year": year, "d": d.ravel() * 1, "x": x[state], "y": y})


def misses(result):
    rows = result.tidy().dropna(subset="std_error")
    truth, last = 1.0 * (rows.event >= 0), rows.iloc[-1]
    return {
        "overall": not result.att.conf_low < 1 < result.att.conf_high,
        "last event": not last.conf_low < 1 < last.conf_high,
        "band": not truth.between(rows.band_low, rows.band_high).all(),
        "pre-test": result.pretrend_test().p_value < 0.05,
    }


def harder(draws):
    homicides = did.datasets.castle().pivot(index="sid", columns="year", values="l_homicide")
    for scenario in SCENARIOS:
        formula = f"y ~ d{' + x' if scenario == 'covariate' else ''} | state + year"
        for treated in COHORTS:
            rng = np.random.default_rng(0)
            laws = (placebo_law(homicides.to_numpy(), treated, scenario, rng) for _ in range(draws))
            rates = pd.DataFrame(misses(did.att_gt(formula, f, vcov="moderated")) for f in laws)
            print(scenario, treated, (100 * rates.mean()).round(1).to_dict(), flush=True)


def thresholds(draws):
    """Counties of the minimum-wage study adopt at one date, beside 200 controls."""
    paths = did.datasets.min_wage().pivot(index="countyreal", columns="year", values="lemp")
    paths, rng = paths.to_numpy()[:, :6], np.random.default_rng(0)
    for treated in (1, 2, 3, 5, 10, 20, 30, 40, 60, 100):
        county, year = np.divmod(np.arange((treated + 200) * 6), 6)
        frame = pd.DataFrame({"id": county, "year": year, "d": (county < treated) & (year == 5)})
        rates = []
        for _ in range(draws):
            frame["y"] = rng.choice(paths, treated + 200).ravel()
            result = did.att_gt("y ~ d | id + year", frame)
            rates.append([result.att.p_value < 0.05, result.pretrend_test().p_value < 0.05])
        print(treated, (100 * np.mean(rates, axis=0)).round(1), flush=True)


def costs(_):
    """Each time is that of fitting and printing, over that of a default fit and its event study."""
    designs = {
        "50 states": (did.simulate(50, 12), {}),
        "1m rows in 50 clusters": (did.simulate(100_000, 10, clusters=50), {"cluster": "cluster"}),
        "100,000 clusters": (did.simulate(100_000, 10), {}),
    }
    for design, (frame, options) in designs.items():
        for method in [*LINEAR, "etwfe", "stacked", "lp_did", "chained"]:

            def seconds(show, method=method, frame=frame, options=options, **more):
                def fit():
                    show(did.fit("y ~ treat | unit + time", frame, method, **options | more))

                return min(timeit.repeat(fit, number=1, repeat=3))

            plain = seconds(did.Result.tidy)
            jackknife, summary = seconds(did.Result.tidy, vcov="jackknife"), seconds(str)
            ratios = f"jackknife {jackknife / plain:.1f}, summary {summary / plain:.1f}"
            print(f"{design}, {method}: {plain:.3f} s; {ratios}", flush=True)


if __name__ == "__main__":
    studies = {"harder": harder, "thresholds": thresholds, "costs": costs}
    parser = argparse.ArgumentParser()
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", did.DidWarning)
    studies[arguments.study](arguments.draws)
