"""Clustered HC2 against its formula with dense dummies, and against the textbook."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import FORMULA, assert_published, data, note

import did


@pytest.fixture(scope="module")
def small():
    frame = did.simulate(24, 6, cohorts={3: 0.25, 5: 0.25}, seed=3)
    frame = frame.rename(columns={"unit": "id", "time": "year", "treat": "d", "first_treat": "g"})
    rng = np.random.default_rng(0)
    extra = {"xt": rng.normal(size=len(frame)), "w": rng.uniform(1, 5, len(frame))}
    return frame.assign(state=frame.id % 7, region=frame.id % 2, **extra)


def dummies(*columns):
    return pd.get_dummies(pd.MultiIndex.from_arrays(columns).factorize()[0]).to_numpy(float)


class Dense:
    """The formulas with n × n matrices. Combinations are of the leading columns."""

    def __init__(self, frame, columns, cluster="id", weights=None):
        root = np.sqrt(frame[weights].to_numpy()) if weights else np.ones(len(frame))
        x, y = np.column_stack(columns) * root[:, None], frame.y.to_numpy() * root
        self.inverse = np.linalg.pinv(x, 1e-11)
        self.maker, self.y = np.eye(len(y)) - x @ self.inverse, y
        self.members = list(frame.groupby(cluster).indices.values())

    def loadings(self, weights):
        """Rows × clusters: how each cluster's term of the variance depends on the outcome."""
        a, found = weights @ self.inverse[: len(weights)], []
        for rows in self.members:
            values, vectors = np.linalg.eigh(self.maker[np.ix_(rows, rows)])
            kept = vectors[:, values > 1e-9]
            adjustment = kept / np.sqrt(values[values > 1e-9]) @ kept.T
            found.append(self.maker[:, rows] @ adjustment @ a[rows])
        return np.transpose(found)

    def estimate(self, weights):
        p = self.loadings(weights := np.array(weights, dtype=float))
        eigenvalues = np.linalg.eigvalsh(p.T @ p)
        value = weights @ self.inverse[: len(weights)] @ self.y
        return value, np.linalg.norm(self.y @ p), eigenvalues.sum() ** 2 / np.sum(eigenvalues**2)

    def hotelling(self, rows):
        p, q = np.array([self.loadings(row) for row in rows]), len(rows)
        scores, values = self.y @ p, rows @ self.inverse[: rows.shape[1]] @ self.y
        wald = values @ np.linalg.solve(scores @ scores.T, values)
        p = np.tensordot(np.linalg.inv(linalg.sqrtm(np.einsum("sig,tig->st", p, p))), p, 1)
        total = sum(np.sum((s.T @ t) * (t.T @ s) + (s.T @ s) * (t.T @ t)) for s in p for t in p)
        df = q * (q + 1) / total
        return (df - q + 1) / (df * q) * wald, df - q + 1


def assert_like(ours, expected):
    value, error, df = expected
    assert (ours.estimate, ours.std_error, ours.df) == pytest.approx(expected, rel=1e-7)
    assert ours.conf_high == pytest.approx(value + stats.t.ppf(0.975, df) * error, rel=1e-7)
    assert ours.p_value == pytest.approx(2 * stats.t.sf(abs(value) / error, df), rel=1e-5)


@pytest.mark.parametrize("effects", ["", "+ region^year", "+ id[year]"])
@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": "state", "weights": "w"}, {"cluster": "year"}, {"panel": False}],
    ids=str,
)
def test_static_regression(small, effects, options):
    frame = small.sample(frac=0.93, random_state=1).reset_index(drop=True)
    result = did.twfe(f"y ~ d + xt | id + year {effects}", frame, vcov="hc2", **options)
    columns = [frame.d, frame.xt, dummies(frame.id), dummies(frame.year)]
    columns += [dummies(frame.region, frame.year)] * ("^" in effects)
    columns += [dummies(frame.id) * frame[["year"]].to_numpy()] * ("[" in effects)
    dense = Dense(frame, columns, options.get("cluster", "id"), options.get("weights"))
    assert_like(result.att, dense.estimate([1]))
    assert_like(result.coefficients.iloc[0], dense.estimate([0, 1]))


@pytest.mark.parametrize("cluster", ["id", "state"])
def test_event_study_combinations_and_joint_tests(small, cluster):
    result = did.twfe(FORMULA, small, vcov="hc2", cluster=cluster)
    study, events = result.aggregate("event"), result.params.index
    columns = [(small.g > 0) & (small.year - small.g == event) for event in events]
    dense = Dense(small, [*columns, dummies(small.id), dummies(small.year)], cluster)
    rows, each = result.tidy().set_index("event"), np.eye(len(events))
    for event, weights in zip(events, each, strict=True):
        assert_like(rows.loc[event], dense.estimate(weights))
    assert_like(study.overall, dense.estimate((events >= 0) / sum(events >= 0)))
    assert_like(study.combine({0: -1, 2: 1}), dense.estimate(1.0 * (events == 2) - (events == 0)))
    equal = result.aggregate("event", window=(0, 2)).test_equal()
    steps = np.diff(each[(events >= 0) & (events <= 2)], axis=0)
    for test, tested in ((result.pretrend_test(), each[events < 0]), (equal, steps)):
        assert (test.statistic, test.df_denominator) == pytest.approx(dense.hotelling(tested))
    assert (rows.band_high >= rows.conf_high).sum() == len(events)
    assert " df" in str(result) and str(pickle.loads(pickle.dumps(result))) == str(result)


def test_sun_abraham_and_stacked(small):
    cells = small[(small.g > 0) & (small.year != small.g - 1)].groupby(["g", "year"]).size()
    columns = [(small.g == g) & (small.year == year) for g, year in cells.index]
    dense = Dense(small, [*columns, dummies(small.id), dummies(small.year)])
    sizes = cells.to_numpy() * [year >= g for g, year in cells.index]
    assert_like(did.sun_abraham(FORMULA, small, vcov="hc2").att, dense.estimate(sizes / sum(sizes)))
    stacks = pd.concat(
        small[small.g.isin([0, g]) & small.year.between(g - 2, g + 1)].assign(k=g) for g in (3, 5)
    ).reset_index(drop=True)
    dense = Dense(stacks, [stacks.d, dummies(stacks.k, stacks.id), dummies(stacks.k, stacks.year)])
    assert_like(did.stacked(FORMULA, small, vcov="hc2", window=(-2, 1)).att, dense.estimate([1]))


@pytest.mark.parametrize("cluster", ["id", "state"])
def test_the_difference_of_subgroups(small, cluster):
    result = did.twfe(FORMULA, small, vcov="hc2", by="region", cluster=cluster)
    columns = [small.d * (small.region == region) for region in (0, 1)]
    dense = Dense(small, [*columns, dummies(small.id), dummies(small.region, small.year)], cluster)
    assert_like(result.att.tidy().iloc[1], dense.estimate([0, 1]))
    assert_like(result.aggregate("simple").combine([1, -1]), dense.estimate([1, -1]))


def test_rows_as_clusters(small):
    result = did.twfe("y ~ 1 | g + year", small, cohort="g", panel=False, vcov="hc2")
    columns = [small.d, dummies(small.g), dummies(small.year)]
    assert_like(result.att, Dense(small, columns, ["id", "year"]).estimate([1]))


def test_the_textbooks_degrees_of_freedom(small):
    frame = small[small.g != 5]
    g0, g1 = frame.groupby("g").id.nunique()
    expected = (g0 + g1) ** 2 * (g0 - 1) * (g1 - 1) / (g0**2 * (g0 - 1) + g1**2 * (g1 - 1))
    np.testing.assert_allclose(did.twfe(FORMULA, frame, vcov="hc2").tidy().df.dropna(), expected)


def test_order_scale_and_level_change_nothing(small):
    changed = small.assign(y=small.y * 1e3 + 1e8, xt=small.xt * 1e-6, id=-small.id)
    one, other = (
        did.twfe("y ~ d + xt | id + year", frame, vcov="hc2").tidy()[["statistic", "df"]]
        for frame in (small, changed.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(one, other, rtol=1e-7)


def test_one_treated_cluster_is_told_of(small):
    frame = small[(small.g == 0) | (small.id == small.id[small.g == 3].min())]
    assert "too narrow" in note(did.twfe(FORMULA, frame, vcov="hc2"), "exact fit").message
    assert "exact fit" not in [own.kind for own in did.twfe(FORMULA, small, vcov="hc2").notes]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bootstrap": 99}, "drop bootstrap"),
        ({"small_sample": "all"}, "drop small_sample"),
        ({"cluster": "id + year"}, "one column"),
    ],
)
def test_refusals(small, options, message):
    with pytest.raises(did.DidError, match=message):
        did.twfe(FORMULA, small, vcov="hc2", **options)


def test_commands(small):
    result = did.twfe("y ~ d + xt | id + year", small, vcov="hc2", cluster="state")
    assert result.to_stata() == "regress y d xt i.id i.year, vce(hc2 state, dfadjust)"
    assert result.to_r().splitlines() == [
        "fit <- lm(y ~ d + xt + factor(id) + factor(year), data = df)",
        'clubSandwich::conf_int(obj = fit, vcov = "CR2", cluster = df$state)[2, ]',
    ]
    for method, options in (("twfe", {"weights": "w"}), ("sun_abraham", {})):
        result = did.fit(FORMULA, small, method, vcov="hc2", **options)
        for write in (result.to_r, result.to_stata):
            with pytest.raises(did.DidError, match="no equivalent"):
                write()


def test_pierce_schott():
    """A regression of a change on the dose is a two-period TWFE regression."""
    wide, ours = data("pierce_schott"), {}
    for name in wide.filter(like="delta"):
        before, after = wide.assign(year=0, y=0.0, d=0.0), wide.assign(year=1, y=wide[name])
        frame = pd.concat([before, after.assign(d=wide.ntrgap)])
        att = did.twfe("y ~ d | indusid + year", frame, vcov="hc2").att
        ours |= {f"{name}, coefficient": att.estimate, "industries": len(wide)}
        ours |= {f"{name}, 95% lower": att.conf_low, f"{name}, 95% upper": att.conf_high}
        assert att.df == pytest.approx(36.41, abs=0.005)
    for table in ("twfe", "pretrends", "pretrends_linear", "twfe_linear"):
        assert_published(f"pierce_{table}", ours)


def test_enikolopov():
    """The textbook's errors here are the ordinary clustered ones."""
    if not (file := Path(os.environ.get("DID_DATA_HOME", ""), "enikolopov.csv.gz")).exists():
        pytest.skip(f"{file.name} is not in the folder that DID_DATA_HOME names")
    frame, ours = pd.read_csv(file), {}
    for name in ("votes_sps", "votes_yabloko", "votes_kprf", "votes_ldpr", "turnout"):
        result = did.twfe(f"{name} ~ ntv | tik_id + year", frame)
        ours[f"{name}, coefficient"] = result.att.estimate
        ours[f"{name}, standard error"] = result.att.std_error
    assert_published("enikolopov_twfe", ours | {"subregions": result.nobs / 2})
