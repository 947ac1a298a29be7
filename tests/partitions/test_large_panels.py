"""A fit made partition by partition equals the fit in memory."""

import pickle
import sys
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from partitioned import FULL, STUDIES, InProcess, assert_equal_results, register
from scipy import sparse
from studies import random_study
from support import FORMULA

import did
from did import cli, partitions, progress
from did.data import large as large_data
from did.engines.imputation import second_stage
from did.engines.thin_designs import THIN
from did.inference.influence import KnownCovariance
from did.inference.variances.clustered import Clustered
from did.numerics import across
from did.partitions import covariance
from did.partitions.support import supported_methods

pytest.importorskip("duckdb")

FURTHER = [
    ("att_gt", "y ~ d", {}),
    ("att_gt", "y ~ d", {"control": "not_yet", "base": "universal", "unbalanced": "pooled"}),
    ("att_gt", "y ~ d", {"weights": "moving", "unbalanced": "pairs", "anticipation": 1}),
    ("att_gt", "y ~ d + v + C(region)", {"estimator": "ipw", "control": "later"}),
    ("att_gt", "y ~ d + x", {"unbalanced": "pooled", "sizes": "cell", **FULL}),
    ("att_gt", "y ~ d + x", {"estimator": "dr_improved", "trim": 0.5}),
    ("att_gt", "y ~ d + kind", {"estimator": "reg", "baseline_outcome": True}),
    ("imputation", "y ~ d | id[year]", {"weights": "moving", "placebos": 1}),
    ("imputation", "y ~ switch + v", {"cluster": "cluster"}),
    ("two_stage", "y ~ d + v", {"first_stage": "full", "anticipation": 1}),
    ("twfe", "y ~ d | kind^year", {"bin": (-2, 1), "small_sample": "all", "reference": -2}),
    ("twfe", "y ~ d + v", {"vcov": "iid", "weights": "moving"}),
    ("twfe", "y ~ moving | cluster^year", {"cluster": "cluster"}),
    ("did_l", "y ~ d + v | region^year", {"normalized": True, "control": "never"}),
    ("did_l", "y ~ switch", {"paths": 2, "vcov": "path", "effects": 2, "discount": 0.9}),
    ("did_l", "y ~ switch | id[year]", {"same_switchers": True, "effects": 2, "weights": "w"}),
    ("did_l", "y ~ switch", {"lags": 1, "base": "varying", "switchers": "in"}),
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Write a frame as three files, to be read in partitions of some ``rows``."""

    def write(frame, rows=800, name="panel"):
        monkeypatch.setattr(partitions, "ROWS", rows)
        (path := tmp_path / name).mkdir()
        for at in range(3):
            frame[at::3].to_parquet(path / f"{at}.parquet")
        return path

    return write


@pytest.mark.parametrize(
    "rows", [800, *(pytest.param(n, marks=pytest.mark.slow) for n in (2000, 400))]
)
@pytest.mark.parametrize(("method", "formula", "options"), STUDIES)
def test_parquet_equals_memory(folder, method, formula, options, rows):
    frame = register(gaps=True)
    ours = did.fit(formula, folder(frame, rows), method, **options)
    assert_equal_results(
        pickle.loads(pickle.dumps(ours)), did.fit(formula, frame, method, **options)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "formula", "options"), FURTHER)
def test_options_where_each_partition_is_one_cohort(method, formula, options):
    left, _, effects = formula.partition(" | ")
    formula, frame = f"{left} | id + year", register(gaps=True)
    if effects:
        formula += f" + {effects}"
    ours = InProcess(frame, 4, by="g").fit(formula, method, **options)
    assert_equal_results(ours, did.fit(formula, frame, method, **options))


@pytest.mark.slow
@pytest.mark.parametrize("method", supported_methods())
def test_degenerate_panels_give_the_same_result_or_error(method):
    def outcome(fit):
        try:
            result = fit()
        except did.DidError as error:
            return str(error), []
        # Errors that are rounding noise may be NaN on one side.
        notes = [note for note in result.notes if note.kind != THIN]
        return (result.nobs, notes), result.tidy()[["estimate", "std_error"]].fillna(0)

    for seed in range(8):
        formula, frame, options = random_study(method, seed)
        options = {k: v for k, v in options.items() if k in ("control", "anticipation")}
        options |= {"cluster": "state"} if seed % 2 else {}
        words, numbers = outcome(lambda: did.fit(formula, frame, method, **options))  # noqa: B023
        ours = outcome(lambda: InProcess(frame, 2).fit(formula, method, **options))  # noqa: B023
        assert ours[0] == words
        np.testing.assert_allclose(ours[1], numbers, atol=1e-7)


@pytest.mark.parametrize(
    ("vcov", "gaps", "by"),
    [
        ("moderated", True, "id"),
        pytest.param("moderated", False, "cluster", marks=pytest.mark.slow),
        pytest.param("jackknife", True, "g", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("att_gt", FORMULA),
        ("imputation", "y ~ d + v | id + year"),
        ("imputation", "y ~ switch | id + year"),
        ("two_stage", "y ~ d | id + year + region^year"),
        ("twfe", "y ~ d + v | id + year"),
        ("did_l", "y ~ switch | id + year"),
        ("did_l", "y ~ switch + v | id + year"),
    ],
)
def test_sums_by_cluster_add_up_over_partitions(method, formula, vcov, gaps, by):
    frame, options = register(gaps=gaps), FULL | {"vcov": vcov}
    ours = InProcess(frame, 3, by).fit(formula, method, **options)
    assert_equal_results(ours, did.fit(formula, frame, method, **options))


@pytest.mark.slow
def test_other_jackknives_refit_on_the_partitions():
    frame, method, formula = register(), "att_gt", "y ~ d + x | id + year"
    options = {"cluster": "region", "vcov": "jackknife"}
    ours = InProcess(frame, 2).fit(formula, method, **options)
    assert_equal_results(ours, did.fit(formula, frame, method, **options), text=False)
    with pytest.raises(did.DidError, match="Use vcov='jackknife'"):
        InProcess(frame, 2).fit(formula, method, cluster="region", vcov="moderated")


@pytest.mark.parametrize("cluster", [None, "cluster"])
@pytest.mark.parametrize("method", supported_methods())
def test_subgroups(method, cluster):
    frame, options = register(gaps=True), {"by": "region", "cluster": cluster}
    frame = frame.query("id != 7").assign(region=lambda f: f.id % 2)
    ours = InProcess(frame, 3, by="region" if cluster else "id").fit(FORMULA, method, **options)
    assert_equal_results(ours, did.fit(FORMULA, frame, method, **options))


@pytest.mark.parametrize("formula", [FORMULA, "y ~ d + x | id + year"])
@pytest.mark.parametrize("method", supported_methods())
def test_the_bootstrap_draws_one_multiplier_for_each_cluster(method, formula):
    frame, options = register(), {"bootstrap": 199, "cluster": "cluster"}
    ours = InProcess(frame, 3).fit(formula, method, **options).tidy()
    expected = did.fit(formula, frame, method, **options).tidy()
    pd.testing.assert_frame_equal(ours, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("method", supported_methods())
def test_units_in_different_partitions_draw_different_multipliers(method):
    half = register().query("id != 7")
    twice = pd.concat([half.assign(copy=0), half.assign(copy=1, id=half.id + 1000)])
    ours = InProcess(twice, 2, by="copy").fit(FORMULA, method, bootstrap=2999).att.std_error
    assert ours == pytest.approx(did.fit(FORMULA, twice, method).att.std_error, rel=0.08)


@pytest.mark.parametrize("formula", ["y ~ d + v | id + year", "y ~ switch | id + year"])
def test_describe(folder, formula):
    frame = register(gaps=True)
    ours, expected = (did.describe(formula, data, weights="w") for data in (folder(frame), frame))
    assert (ours.switchers, ours.gaps) == (expected.switchers, expected.gaps)
    pd.testing.assert_frame_equal(ours.tidy(), expected.tidy())
    methods = ours.details("methods").query("runs")
    assert len(methods)
    pd.testing.assert_frame_equal(methods, expected.details("methods").loc[methods.index])
    drawn = [study.plot(kind="means").lines[0].get_ydata() for study in (ours, expected)]
    np.testing.assert_allclose(*drawn)


def test_partitions_with_no_usable_row():
    frame = register(60).astype({"id": "Int64", "year": "Int64"}).assign(part=lambda f: f.id % 4)
    frame.loc[frame.part == 1, "id"] = None
    frame.loc[frame.part == 2, "year"] = None
    frame.loc[frame.id % 8 == 3, ["part", "y"]] = 4, np.nan
    assert_equal_results(InProcess(frame, 5, "part").fit(FORMULA), did.fit(FORMULA, frame))


@pytest.mark.parametrize(
    ("damage", "options"),
    [
        (lambda f: f.assign(w=f.w.mask(f.id > 20, -1)), {"weights": "w"}),
        (lambda f: f.assign(g=f.g.mask((f.id % 5 == 0) & (f.year == 2), 6)), {"cohort": "g"}),
        (lambda f: f.assign(d=f.d | (f.id > 30)), {"cohort": "g"}),
        (lambda f: pd.concat([f, f[:1]]), {}),
        (lambda f: f.assign(y=1), {}),
        (lambda f: f, {"cluster": "switch"}),
        (lambda f: f, {"weights": "ww"}),
    ],
)
def test_errors_are_those_of_memory(damage, options):
    frame = damage(register(60))
    with pytest.raises(did.DidError) as expected:
        did.fit(FORMULA, frame, **options)
    with pytest.raises(did.DidError) as ours:
        InProcess(frame, 3).fit(FORMULA, **options)
    assert str(ours.value) == str(expected.value)


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        (FORMULA, {"method": "stacked"}, "method='stacked'"),
        (FORMULA, {"vcov": "jackknife"}, "vcov='jackknife'"),
        (FORMULA, {"panel": False, "cluster": False}, "needs each row"),
        (FORMULA, {"panel": False, "method": "stacked"}, "needs each row"),
        (FORMULA, {"folds": 2}, "folds=2"),
        (FORMULA, {"method": "twfe", "vcov": "hc2"}, "vcov='hc2'"),
        (FORMULA, {"method": "twfe", "cluster": "id + year"}, "clustering on id and year"),
        (FORMULA, {"method": "did_l", "weights": "moving"}, "fixed for each unit"),
        (FORMULA + " + id^switch", {"method": "twfe"}, "id^switch"),
        ("y ~ 1 | g + year", {"cohort": "g"}, "the cohort as the unit"),
        *(
            (f"y ~ d + {term} | id + year", {}, term)
            for term in ("poly(x, 2)", "center(x)", "I(x - x.mean())", "np.cumsum(x)", "I(x[0])")
        ),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(formula, options, named):
    with pytest.raises(did.DidError, match="Parquet") as error:
        InProcess(register(60), 2).fit(formula, **options)
    assert named in str(error.value)


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (across, "MAX_LEVELS", "more than 10 values of 'cluster'"),
        (covariance, "MAX_PARAMETERS", "19 parameters"),
        (covariance, "MAX_CLUSTER_SUMS", "12 clusters"),
    ],
)
def test_limits(monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, 10)
    with pytest.raises(did.DidError, match=message):
        InProcess(register(60), 2).fit(FORMULA, cluster="cluster")


def test_a_sum_that_a_partition_keeps_to_itself_gives_no_result(monkeypatch):
    def own_share(parts, left, right, n_slots):
        return sum(len(part.units) for part in parts) * np.arange(n_slots) ** 2.0

    monkeypatch.setattr(second_stage, "slot_dots", own_share)
    with pytest.raises(RuntimeError, match="disagree"):
        InProcess(register(61), 2).fit(FORMULA, method="imputation")


@pytest.mark.parametrize("kept", ["cells", "covariances", "overall", "table"])
def test_a_variance_that_a_partition_keeps_to_itself_gives_no_result(monkeypatch, kept):
    """The estimates agree, and one part of the covariance depends on the partition's own size."""

    summed = covariance.summed

    def spoiled(fit, n_draws):
        share = len(fit.panel.index.units) / 61
        whole = summed(fit, n_draws)

        def local(sampling, size):
            matrix = sampling.influence.covariance(sparse.eye_array(size, format="csc"))
            scale = np.where(np.eye(size), 1, share) if kept == "covariances" else share
            return replace(sampling, influence=KnownCovariance(matrix * scale))

        def with_local(estimates):
            return replace(
                estimates, sampling=local(estimates.sampling, estimates.gradient.shape[0])
            )

        if kept == "overall":
            return replace(whole, overall=with_local(whole.overall))
        if kept == "table":
            table = whole.extras["coefficients"]
            table = replace(table, estimates=with_local(table.estimates))
            return replace(whole, extras={"coefficients": table})
        return replace(whole, sampling=local(whole.sampling, whole.model.n_parameters))

    study = InProcess(register(61), 2)
    assert study.fit("y ~ d + v | id + year", "twfe").att.std_error > 0
    monkeypatch.setattr(covariance, "summed", spoiled)
    with pytest.raises(RuntimeError, match="disagree"):
        study.fit("y ~ d + v | id + year", "twfe")


def test_what_a_partition_sends_does_not_grow_with_its_units():
    small, large = (InProcess(register(units), 2) for units in (200, 4000))
    assert small.fit(FORMULA).nobs * 20 == large.fit(FORMULA).nobs
    assert large.bytes < 1.1 * small.bytes and large.passes <= 6


def test_odd_names_types_and_the_callers_constants(folder):
    frame, cutoff = register(90), 0.5  # noqa: F841
    frame = frame.assign(
        id="unit " + frame.id.astype(str),
        year=pd.to_datetime((2000 + frame.year).astype(str)).dt.tz_localize("Asia/Tokyo"),
        kind=pd.Categorical(frame.kind, ["c", "unused", "aside", "b"]),
    ).rename(columns={"y": 'y"; --', "id": "part", "v": "c0.v"})
    formula = '`y"; --` ~ d + kind:`c0.v` + I(moving > 1 + cutoff) | part + year'
    path = folder(frame, 300, name="it's [a] panel*")
    assert_equal_results(did.twfe(formula, path), did.twfe(formula, frame))


def test_paths(folder, tmp_path, monkeypatch, capsys):
    frame = register().query("g != 4")
    expected, path = did.fit(FORMULA, frame), folder(frame)
    frame.to_parquet(hive := tmp_path / "hive", partition_cols=["g"])
    (path / "_SUCCESS").touch()
    assert_equal_results(did.fit(FORMULA, f"{path}/*.parquet"), expected)
    assert did.fit(FORMULA, hive, cohort="g").att.estimate == pytest.approx(expected.att.estimate)
    assert cli.main([FORMULA, str(path)]) == 0 and str(expected) in capsys.readouterr().out
    with pytest.raises(did.DidError, match="into memory"):
        did.bacon(FORMULA, path)
    with pytest.raises(did.DidError, match="no Parquet file"):
        did.fit(FORMULA, f"{path}/*.csv")
    (path / "3.parquet").write_text("damaged")
    with pytest.raises(did.DidError, match=r"3\.parquet"):
        did.fit(FORMULA, path)


def test_only_a_large_file_needs_duckdb(tmp_path, monkeypatch):
    (frame := register(60)).to_parquet(file := tmp_path / "panel.parquet")
    monkeypatch.setitem(sys.modules, "duckdb", None)
    assert did.stacked(FORMULA, file).nobs == did.stacked(FORMULA, frame).nobs
    monkeypatch.setattr(large_data, "LARGE_FILE_ROWS", 100)
    with pytest.raises(did.DidError, match="pip install duckdb"):
        did.fit(FORMULA, file)


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, did.DidError])
def test_temporary_files_are_removed(folder, tmp_path, monkeypatch, trouble):
    def stop(*_):
        assert list(scratch.rglob("*.arrow"))
        raise trouble

    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(partitions, "as_frame", stop)
    with pytest.raises(trouble):
        did.fit(FORMULA, folder(register(60)))
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("shown", [True, False])
def test_progress(folder, monkeypatch, capsys, shown):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    did.fit(FORMULA, folder(register(60), 200), progress=shown)
    assert ("Pass 1" in capsys.readouterr().err) == shown


def test_a_delta_table_is_refused(tmp_path):
    register(60).to_parquet(tmp_path / "part.parquet")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(did.DidError, match="deleted rows"):
        did.fit(FORMULA, tmp_path)


def test_a_variance_must_say_itself_that_it_adds_up_over_partitions():
    class Derived(Clustered):
        name = "derived"

    assert Clustered.on_partitions
    assert not Derived.on_partitions
