"""The intervals for few groups against the textbook's formulas, and their coverage."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import random_study
from support import FORMULA, assert_covers

import did
from did.inference.bootstrap import Bootstrap

CASTLE = "l_homicide ~ post | sid + year"
ENDS = ["conf_low", "conf_high"]


def study(dates, controls, seed=0, periods=6, sizes=None):
    """Random walks, whose variance falls with any sizes. The effect is 1."""
    rng = np.random.default_rng(seed)
    g, year = np.append(dates, np.full(controls, 99))[:, None], np.arange(periods)
    n = np.ones(len(g)) if sizes is None else sizes
    errors = rng.normal(size=(len(g), periods)).cumsum(axis=1) * np.sqrt(0.1 + 0.9 / n)[:, None]
    y = errors + np.sin(year) + (year >= g)
    columns = {"id": np.arange(len(g))[:, None], "year": year, "d": 1 * (year >= g), "y": y}
    columns["n"] = n[:, None]
    return pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})


def rows(frame, formula=FORMULA, **options):
    return (
        did.few_groups(formula, frame, **{"bootstrap": 999} | options).tidy().set_index("interval")
    )


def change(frame, start=2, end=3):
    wide = frame.pivot(index="id", columns="year", values="y")
    return (wide[end] - wide[start]).to_numpy()


@pytest.mark.parametrize("event", [None, 2, -3])
@pytest.mark.parametrize("weights", [None, "size"])
def test_the_first_row_is_the_default_fit(event, weights):
    castle = did.datasets.castle().assign(size=lambda own: 1 + own.sid % 7)
    result = did.att_gt(CASTLE, castle, weights=weights, base="universal")
    expected = result.att if event is None else result.aggregate().combine({event: 1})
    ours = rows(castle, CASTLE, event=event, weights=weights).loc["clustered"]
    for name in ("estimate", "std_error", "p_value", *ENDS):
        assert ours[name] == pytest.approx(getattr(expected, name))


@pytest.mark.parametrize("options", [{}, {"weights": "n"}, {"cluster": "state"}])
def test_hc2_is_that_of_twfe_in_a_classical_design(options):
    frame = study([3] * 5, 9, sizes=np.arange(1.0, 15))
    frame["state"] = np.array([0, 0, 1, 2, 2, 3, 3, 3, 4, 5, 6, 6, 7, 8])[frame.id]
    expected = did.twfe(FORMULA, frame, vcov="hc2", **options).att
    ours = rows(frame, base_periods="all", **options).loc["HC2-BM"]
    for name in ("estimate", "std_error", "df", *ENDS):
        assert ours[name] == pytest.approx(getattr(expected, name))


@pytest.mark.parametrize(
    "options", [{}, {"event": 3}, {"event": -3, "weights": "n"}, {"cluster": "pair"}]
)
def test_the_jackknives_are_those_of_att_gt(options):
    frame = study([2] * 4 + [3] * 4, 12, sizes=np.arange(1.0, 21)).eval("pair = id // 2")
    ours, event = rows(frame, bootstrap=39, **options), options.get("event")
    shared = {name: value for name, value in options.items() if name != "event"}
    for vcov in ("jackknife", "moderated"):
        result = did.att_gt(FORMULA, frame, base="universal", vcov=vcov, **shared)
        expected = result.att if event is None else result.aggregate().combine({event: 1})
        for name in ("estimate", "std_error", "p_value", *ENDS):
            assert ours.loc[vcov, name] == pytest.approx(getattr(expected, name))


@pytest.mark.parametrize("options", [{"base_periods": "all"}, {"base_periods": 2, "event": 1}])
def test_the_jackknife_from_a_longer_base_equals_refits(options):
    frame = study([2, 2, 3, 4], 5, sizes=np.arange(1.0, 10))
    frame["n"] *= 1 + frame.year % 2
    options = options | {"weights": "n", "bootstrap": 39}
    ours = rows(frame, **options)
    without = [rows(frame[frame.id != unit], **options).estimate.iloc[0] for unit in range(9)]
    error = np.sqrt(8 / 9 * np.sum((np.array(without) - ours.estimate.iloc[0]) ** 2))
    assert ours.std_error["jackknife"] == pytest.approx(error)
    np.testing.assert_allclose(
        ours.loc[["jackknife", "moderated"], ENDS].mean(axis=1), ours.estimate.iloc[0]
    )


def test_coverage_tells_the_default_interval_from_the_moderated():
    frame = study([3], 20)
    default = did.coverage(FORMULA, frame, replications=40)
    moderated = did.coverage(FORMULA, frame, vcov="moderated", replications=40)
    assert default.tidy().coverage.max() < 0.6 and "vcov='moderated'" in default.verdict
    assert moderated.tidy().coverage.min() > 0.85
    with pytest.raises(did.DidError, match="cannot be made without one cluster"):
        did.coverage(FORMULA, frame, vcov="jackknife", replications=40)


def test_donald_lang_and_the_effective_number():
    frame = study([3] * 4, 9)
    treated, controls = np.split(change(frame), [4])
    reach = stats.t.ppf(0.975, 8) * controls.std(ddof=1) / np.sqrt(4 * 9 / 13)
    expected = treated.mean() - controls.mean() + np.array([-reach, reach])
    assert list(rows(frame, event=0).loc["Donald-Lang", ENDS]) == pytest.approx(expected)
    net = frame.d - frame.groupby("id").d.transform("mean")
    gamma = ((net - net.groupby(frame.year).transform("mean")) ** 2).groupby(frame.id).sum()
    found = did.few_groups(FORMULA, frame, base_periods="all", bootstrap=99)
    assert found.effective_clusters == pytest.approx(
        13 / (1 + gamma.var(ddof=0) / gamma.mean() ** 2)
    )


def test_conley_taber_and_ferman_pinto():
    sizes = np.random.default_rng(1).integers(1, 9, 91).astype(float)
    frame = study([3], 90, sizes=np.sqrt(sizes)).assign(n=np.repeat(sizes, 6))
    errors = change(frame) - change(frame)[1:].mean()
    spread = np.sqrt(np.polyval(np.polyfit(1 / sizes[1:], errors[1:] ** 2, 1), 1 / sizes))
    ours = rows(frame, event=0, size="n")
    for name, own in (("Conley-Taber", errors), ("Ferman-Pinto", errors / spread * spread[0])):
        expected = errors[0] - np.quantile(own[1:], [0.975, 0.025], method="inverted_cdf")
        assert list(ours.loc[name, ENDS]) == pytest.approx(expected)
    assert ours.loc[["HC2-BM", "wild bootstrap"], "note"].str.contains("needs 2 treated").all()


def test_conley_taber_matches_each_group_to_its_cohorts_periods():
    frame = study([2, 4], 60)
    early, late = (own - own[2:].mean() for own in (change(frame, 1, 2), change(frame, 3, 4)))
    means = np.add.outer(early[2:], late[2:]) / 2
    expected = (early[0] + late[1]) / 2 - np.quantile(means, [0.975, 0.025])
    ours = rows(frame, event=0, bootstrap=50_000).loc["Conley-Taber", ENDS]
    assert list(ours) == pytest.approx(expected, abs=0.04)


def assert_inverts(row, p_value):
    assert row.p_value == pytest.approx(p_value(0))
    assert min(p_value(row.conf_low + 1e-6), p_value(row.conf_high - 1e-6)) > 0.05
    assert max(p_value(row.conf_low - 1e-6), p_value(row.conf_high + 1e-6)) <= 0.05


def test_permutation_inverts_the_test_over_all_assignments():
    frame, d = study([3] * 3, 8), np.arange(11) < 3
    centred = np.array([np.isin(range(11), own) for own in combinations(range(11), 3)]) - d.mean()

    def p_value(effect):
        net = change(frame) - effect * d
        t = np.abs(centred @ net) / np.sqrt(centred**2 @ (net - net.mean()) ** 2)
        return np.mean(t >= t[0])

    assert_inverts(rows(frame, event=0).loc["permutation"], p_value)


def test_wild_bootstrap_inverts_the_test_with_the_null_imposed():
    """Refit the whole panel regression for each draw."""
    frame, random = study([3] * 5, 8), Bootstrap(199, "webb", 0)
    y = frame.y.to_numpy().reshape(13, 6)
    order = np.lexsort([y[:, 3:].mean(axis=1) - y[:, :3].mean(axis=1), np.arange(13) >= 5])
    y, d = y[order], frame.d.to_numpy().reshape(13, 6)
    multipliers = [np.ones(13), *random.perturb(np.eye(13), random.generator())]

    def within(values):
        return values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + values.mean()

    def statistic(outcome):
        x = within(d)
        slope = np.sum(x * outcome) / np.sum(x**2)
        return abs(slope) / np.linalg.norm(np.sum(x * (within(outcome) - slope * x), axis=1))

    def p_value(effect):
        t = np.array([statistic(own[:, None] * within(y - effect * d)) for own in multipliers])
        return np.mean(t >= t[0])

    assert_inverts(rows(frame, base_periods="all", bootstrap=199).loc["wild bootstrap"], p_value)


def test_the_test_of_equal_distributions():
    frame = study([3] * 12, 30)
    frame["y"] *= np.where(frame.id < 12, 30, 1)
    tests = [stats.ks_2samp(*np.split(change(frame, 2, lead), [12])).pvalue for lead in (0, 1)]
    found = did.few_groups(FORMULA, frame, bootstrap=99)
    assert found.same_distribution_test.p_value == pytest.approx(2 * min(tests))
    assert "none is safe" in " ".join(str(found).split())


def test_order_labels_scale_and_level_change_nothing():
    frame = study([2, 2, 3, 4, 4], 25, sizes=np.arange(1.0, 31))
    other = frame.assign(y=1e8 + 1e3 * frame.y, id="s" + (frame.id * 7 % 30).astype(str))
    one, two = (rows(own, weights="n") for own in (frame, other.sample(frac=1, random_state=0)))
    assert one[ENDS].notna().all(axis=None)
    np.testing.assert_allclose(one[ENDS] * 1e3, two[ENDS], rtol=1e-6)


def test_cross_sections_are_averaged_within_groups():
    frame = study([2, 3, 3], 20, sizes=1.0 + np.arange(23) % 4)
    people = frame.loc[frame.index.repeat(frame.n)]
    np.testing.assert_allclose(rows(people, panel=False)[ENDS], rows(frame, weights="n")[ENDS])


def test_what_does_not_apply_has_a_reason():
    found = rows(study([3], 10))
    given = ["clustered", "Conley-Taber", "Donald-Lang", "moderated"]
    assert list(found.conf_low.dropna().index) == given and "2 treated" in found.note["jackknife"]
    assert "too few groups" in found.note["permutation"] and "size=" in found.note["Ferman-Pinto"]
    assert "lead" in rows(study([3, 4], 30), event=-2).note["permutation"]


def test_gaps_are_counted_and_results_pickle_and_plot():
    frame = study([3] * 5, 9).drop(index=40)
    with pytest.warns(did.DidWarning, match="not seen in every period"):
        found = did.few_groups(FORMULA, frame, bootstrap=99)
    assert (found.n_treated, found.n_control, sum(own.rows for own in found.notes)) == (5, 8, 5)
    for own, size in ((found, 9), (did.coverage(FORMULA, frame, "twfe", replications=20), 2)):
        assert len(pickle.loads(pickle.dumps(own)).plot().get_yticks()) == size


@pytest.mark.parametrize(
    ("call", "formula", "options", "message"),
    [
        (did.few_groups, "y ~ d + n | id + year", {}, "no covariates"),
        (did.few_groups, "y ~ I(d * id) | id + year", {}, "binary treatment"),
        (did.few_groups, FORMULA, {"event": -1}, "outside the base period"),
        (did.few_groups, FORMULA, {"cluster": "odd"}, "first treated together"),
        (did.few_groups, FORMULA, {"cluster": "year"}, "one column of groups"),
        (did.few_groups, FORMULA, {"size": "odd"}, "positive number"),
        (did.few_groups, FORMULA, {"bootstrap": 25}, "39 or more"),
        (did.few_groups, FORMULA, {"by": "odd"}, "no option"),
        (did.coverage, FORMULA, {"by": "odd"}, "no by="),
        (did.coverage, FORMULA, {"event": 9}, "event must be among"),
        (did.coverage, FORMULA, {"replications": 1}, "20 or more"),
        (did.coverage, FORMULA, {"vcov": "hc2"}, "att_gt has no vcov='hc2'"),
    ],
)
def test_refusals(call, formula, options, message):
    with pytest.raises(did.DidError, match=message):
        call(formula, study([3] * 3, 9).eval("odd = id % 2"), **options)


def test_degenerate_panels():
    succeeded = 0
    for seed in range(100):
        formula, frame, options = random_study("did_l", seed)
        options = {k: v for k, v in options.items() if k in ("weights", "cluster", "panel")}
        try:
            if seed % 5:
                found = did.few_groups(FORMULA, frame, bootstrap=99, **options)
            else:
                found = did.coverage(formula, frame, "twfe", replications=20, **options)
        except did.DidError:
            continue
        succeeded += 1
        assert "nan" not in str(found)
    assert succeeded >= 5


def test_coverage_ignores_the_effect_and_follows_the_seed():
    frame = study([2, 2, 3, 3, 4, 4], 10)
    one, same, other = (
        did.coverage(FORMULA, own, "imputation", replications=20, seed=seed).tidy().median_width
        for own, seed in ((frame, 0), (frame.eval("y = y + 50 * d + id + 1e8"), 0), (frame, 1))
    )
    np.testing.assert_allclose(one, same, rtol=1e-6)
    assert not np.allclose(one, other)


def test_coverage_in_cross_sections_whose_ids_are_rows():
    frame = study([2, 2, 3, 3, 4, 4], 10)
    frame["g"] = 6 - frame.groupby("id").d.transform("sum")
    options = {"cohort": "g", "cluster": "id", "panel": False, "replications": 20}
    one, other = (
        did.coverage(f"y ~ 1 | {unit} + year", frame.reset_index(), **options).tidy()
        for unit in ("id", "index")
    )
    pd.testing.assert_frame_equal(one, other)


SMALL_TREATED = np.append([1.0, 1, 1], 1.0 + np.arange(60) % 20)
# For each design, the intervals whose assumptions it meets, and the true effect.
DESIGNS = {
    "1 of 60": ({"dates": [3], "controls": 59}, ["Conley-Taber", "Donald-Lang", "permutation"], 1),
    "5 of 15": (
        {"dates": [3] * 5, "controls": 10},
        ["HC2-BM", "wild bootstrap", "Donald-Lang", "permutation"],
        1,
    ),
    "4 of 64, staggered": (
        {"dates": [2, 3, 3, 4], "controls": 60},
        ["HC2-BM", "Conley-Taber", "Donald-Lang", "permutation"],
        1,
    ),
    "3 small of 63": ({"dates": [3] * 3, "controls": 60, "sizes": SMALL_TREATED}, ["HC2-BM"], 1),
}


def covered(design, truth, replications):
    found = (
        rows(study(seed=s, **design), size="n", bootstrap=399, seed=s) for s in range(replications)
    )
    return pd.DataFrame(
        ((own.conf_low <= truth) & (truth <= own.conf_high)).where(own.conf_low.notna())
        for own in found
    ).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_coverage_with_few_treated_groups(name):
    design, valid, truth = DESIGNS[name]
    hits = covered(design, truth, 400)
    print(name, hits.mean().round(3).to_dict())
    assert_covers(hits[valid].to_numpy())
    assert hits["moderated"].mean() > 0.92
    assert hits["clustered"].mean() < 0.92
    if "sizes" in design:
        assert hits["Ferman-Pinto"].mean() > hits["Conley-Taber"].mean() + 0.15


@pytest.mark.slow
def test_coverage_finds_the_rates_of_a_naive_simulation():
    """The textbook's third model, written out for a difference of two means."""
    frame = study([1] * 6, 24, periods=2)
    frame["y"] = np.exp(frame.y) * np.where(frame.id < 6, 3, 1)
    ours = did.coverage(FORMULA, frame, replications=500).tidy().set_index("errors")
    rng = np.random.default_rng(1)
    pools = [stats.zscore(own) * own.std(ddof=1) for own in np.split(change(frame, 0, 1), [6])]
    for scheme, sources in (("separate", pools), ("pooled", [np.concatenate(pools)] * 2)):
        one, zero = (rng.choice(own, (50_000, n)) for own, n in zip(sources, (6, 24), strict=True))
        reach = 1.96 * np.sqrt(one.var(axis=1) / 6 + zero.var(axis=1) / 24)
        rate = np.mean(np.abs(one.mean(axis=1) - zero.mean(axis=1)) <= reach)
        print(scheme, rate, ours.coverage[scheme])
        assert ours.coverage[scheme] == pytest.approx(rate, abs=3 * ours.monte_carlo_error[scheme])
        assert ours.median_width[scheme] == pytest.approx(2 * np.median(reach), rel=0.15)


def weighted_permutation(seed, effect):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(80), 2)
    frame = pd.DataFrame({"id": unit, "year": year, "d": (unit == 0) * year})
    frame = frame.assign(y=rng.normal(size=80) + effect * frame.d, w=rng.lognormal(size=40)[unit])
    table = did.few_groups("y ~ d | id + year", frame, weights="w", bootstrap=199).tidy()
    return table.set_index("interval").loc["permutation"]


def test_weights_do_not_blind_the_permutation_test():
    row = weighted_permutation(0, effect=20)
    assert row.p_value <= 0.05 and 10 < row.conf_low < 20 < row.conf_high < 30


def test_the_permutation_p_value_agrees_with_its_interval():
    rows = pd.DataFrame([weighted_permutation(seed, 3) for seed in range(12)]).dropna(
        subset="conf_low"
    )
    is_significant = rows.p_value <= 0.05
    assert (
        is_significant.equals(rows.conf_low * rows.conf_high > 0) and is_significant.nunique() == 2
    )
