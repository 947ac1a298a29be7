"""Every ordinary form of the same data gives the same result."""

import datetime
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import FORMULA, assert_same, data

import did

RICH = "y ~ d + xt + C(cat) + I(x2 * x1) | id + year | cohort=g, weights=w, cluster=state"
CONTAINERS = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow-backed": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda f: f.astype(object),
    "multi-index": lambda f: f.set_index(["id", "year"]),
    "repeated index": lambda f: f.set_axis(np.zeros(len(f))),
    "polars": pl.from_pandas,
    "polars categories": lambda f: pl.from_pandas(f).with_columns(
        pl.col("cat").cast(pl.Categorical)
    ),
    "pyarrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("method", ["att_gt", "imputation", "did_l"])
def test_containers(container, method):
    frame = data("unbalanced").assign(g=lambda f: f.g.replace(0, np.nan))
    frame.loc[7, "cat"], frame.loc[19, "xt"] = None, np.nan
    assert_same(did.fit(RICH, CONTAINERS[container](frame), method), did.fit(RICH, frame, method))


COLUMNS = {
    "text ids": {"id": lambda f: "n°" + f.id.astype(str)},
    "categorical ids": {"id": lambda f: pd.Categorical(f.id, range(2000, 0, -1))},
    "mixed ids": {"id": lambda f: [str(own) if own % 2 else own for own in f.id]},
    "tuple ids": {"id": lambda f: list(zip(f.state, f.id, strict=True))},
    "ids past 2^53": {"id": lambda f: f.id + 2**62},
    "ids past 2^63": {"id": lambda f: f.id.astype("uint64") + np.uint64(2**63)},
    "ids past 2^64": {"id": lambda f: [own + 2**70 for own in f.id.tolist()]},
    "small integers": {
        "year": lambda f: (f.year - 1880).astype("uint8"),
        "g": lambda f: (f.g - 1880).clip(0).astype("uint8"),
        "d": lambda f: f.d.astype("int8"),
    },
    "signed bytes": {
        "year": lambda f: (f.year - 1881).astype("int8"),
        "g": lambda f: (f.g - 1881).clip(0),
    },
    "float32": {
        name: lambda f, name=name: f[name].astype("float32") for name in ("id", "year", "g", "d")
    },
    "boolean": {"d": lambda f: f.d == 1},
    "nullable boolean": {"d": lambda f: (f.d == 1).astype("boolean")},
    "yes and no": {"d": lambda f: f.d.map({1: "Yes", 0: " no"})},
    "categorical treatment": {"d": lambda f: pd.Categorical(f.d.map({1: "yes", 0: "no"}))},
    "numbers as text": {
        name: lambda f, name=name: f[name].astype(str) for name in ("y", "year", "g", "d")
    },
}


@pytest.mark.parametrize("form", COLUMNS)
@pytest.mark.parametrize("method", ["att_gt", "twfe", "did_l"])
def test_column_types(balanced, form, method):
    changed = balanced.assign(**COLUMNS[form])
    for formula in (FORMULA, f"{FORMULA} | cohort=g"):
        assert_same(did.fit(formula, changed, method), did.fit(FORMULA, balanced, method))


def test_large_ids_with_gaps_stay_apart(balanced):
    ids = pd.array(balanced.id + 2**62, dtype="Int64")
    ids[:8] = pd.NA
    expected = did.fit(FORMULA, balanced[8:])
    for frame in (balanced.assign(id=ids), pl.from_pandas(balanced.assign(id=ids))):
        assert_same(did.fit(FORMULA, frame), expected)


QUARTERS, MONTHS = (pd.period_range("2010-07", periods=8, freq=own) for own in "QM")
MONTH_ENDS = pd.date_range("2010-07-31", periods=8, freq="ME")
TIMES = {
    "years": (pd.date_range("2001", periods=8, freq="YS"), "years"),
    "year ends": (pd.date_range("2001", periods=8, freq="YE"), "years"),
    "quarter ends": (pd.date_range("2001", periods=8, freq="QE"), "quarters"),
    "month ends": (MONTH_ENDS, "months"),
    "working days' month starts": (pd.date_range("2001", periods=8, freq="BMS"), "months"),
    "weeks": (pd.date_range("2020-02-05", periods=8, freq="W"), "weeks"),
    "days over a clock change": (pd.date_range("2021-03-25", periods=8, tz="Europe/Paris"), "days"),
    "hours over a clock change": (
        pd.date_range("2021-10-31", periods=8, freq="h", tz="Europe/Paris"),
        "hours",
    ),
    "zoned months": (pd.date_range("2001", periods=8, freq="MS", tz="Asia/Tokyo"), "months"),
    "python dates": ([datetime.date(2010, month, 1) for month in range(1, 9)], "months"),
    "periods": (QUARTERS, "quarters"),
    "2010Q3": (QUARTERS.astype(str), "quarters"),
    "2010-q3": (QUARTERS.strftime("%Y-q%q"), "quarters"),
    "Q32010": (QUARTERS.strftime("Q%q%Y"), "quarters"),
    "2010-07": (MONTHS.astype(str), "months"),
    "2010m7": ([f"{own.year}m{own.month}" for own in MONTHS], "months"),
    "07.2010": (MONTHS.strftime("%m.%Y"), "months"),
    "Jul 2010": (MONTHS.strftime("%b %Y"), "months"),
    "31.07.2010": (MONTH_ENDS.strftime("%d.%m.%Y"), "months"),
    "07/31/2010": (MONTH_ENDS.strftime("%m/%d/%Y"), "months"),
    "31jul2010": (MONTH_ENDS.strftime("%d%b%Y"), "months"),
    "2010-07-31": (MONTH_ENDS.strftime("%Y-%m-%d"), "months"),
    "ordered labels": (
        pd.CategoricalIndex(list("hgfedcba"), list("hgfedcba"), True),
        "units of year",
    ),
}


@pytest.mark.parametrize("form", TIMES)
def test_time_in_any_form_keeps_its_labels(balanced, form):
    labels, unit = pd.Series(TIMES[form][0]), TIMES[form][1]
    frame = balanced.assign(
        year=labels.take(balanced.year - 2001).array, g=labels.reindex(balanced.g - 2001).array
    ).sample(frac=1, random_state=0)
    expected = did.fit(FORMULA, balanced)
    for result in (did.fit(FORMULA, frame), did.fit("y ~ 1 | id + year | cohort=g", frame)):
        assert_same(result, expected)
        assert list(result.params.index) == list(expected.params.index)
        assert result.aggregate("calendar").tidy().time.tolist() == labels[2:].tolist()
        assert f"{unit} since adoption" in str(result)
    assert result.aggregate("cohort").plot().get_xticklabels()


@pytest.mark.parametrize("zone", [None, "America/Lima"])
def test_dates_through_polars(balanced, zone):
    frame = balanced.assign(
        year=pd.to_datetime(balanced.year.astype(str), format="%Y").dt.tz_localize(zone)
    )
    assert_same(did.fit(FORMULA, pl.from_pandas(frame)), did.fit(FORMULA, balanced))


def test_cohorts_beside_dates(balanced):
    frame = balanced.assign(year=pd.to_datetime(balanced.year.astype(str), format="%Y"))
    dates = pd.to_datetime(balanced.g.astype(str).where(balanced.g > 0), format="%Y")
    expected, given = did.fit(FORMULA, balanced), "y ~ 1 | id + year | cohort=g"
    for cohort in (
        balanced.g,  # plain years
        dates.fillna(pd.Timestamp("2200")),
        dates - pd.Timedelta(days=100),  # the first stamp on or after the date is treated
        dates.dt.strftime("%Y-%m-%d").fillna("0"),
    ):
        assert_same(did.fit(given, frame.assign(g=cohort)), expected)
    from_stata = frame.assign(g=dates.fillna(pd.Timestamp("1960")))
    assert_same(did.fit(FORMULA, from_stata, cohort="g"), expected)
    with pytest.raises(did.DidError, match="never=0"):
        did.fit(given, from_stata)
    with pytest.raises(did.DidError, match="time column's scale"):
        did.fit(given, balanced.assign(g=dates))


def test_day_and_month_are_never_guessed(balanced):
    with pytest.raises(did.DidError, match=r"'01/02/2010'.*day or the month first"):
        did.fit(
            FORMULA, balanced.assign(year=balanced.year.map(lambda y: f"01/{y - 2000:02}/2010"))
        )
    with pytest.raises(did.DidError, match="Cannot read 'year' as time"):
        did.fit(FORMULA, balanced.assign(year="wave " + balanced.year.astype(str)))


def test_names_with_spaces_dots_and_accents(balanced):
    decomposed = unicodedata.normalize("NFD", "année")
    frame = balanced.rename(
        columns={"y": "log wage", "year": decomposed, "x1": "x.1", "w": "poids €"}
    )
    result = did.fit("`log wage` ~ d + I(x.1^2) | id + année | weights=`poids €`", frame)
    assert_same(result, did.fit("y ~ d + I(x1^2) | id + year | weights=w", balanced))


def test_numbers_stored_as_text_do_not_become_dummies(balanced):
    with pytest.raises(did.DidError, match=r"x1 holds numbers.*because of 'n/a'"):
        did.fit(
            "y ~ d + x1 | id + year",
            balanced.assign(x1=balanced.x1.astype(str).mask(balanced.id == 1000, "n/a")),
        )
    coded = did.fit(
        "y ~ d + C(region) | id + year", balanced.assign(region=balanced.region.astype(str))
    )
    assert_same(coded, did.fit("y ~ d + C(region) | id + year", balanced))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ d" + " + x1" * 30_000 + " | id + year", "limit is 100,000"),
        ("y ~ d + " + "(" * 99 + "x1" + ")" * 99 + " | id + year", "at most 30 deep"),
        ("y ~ d + " + "*".join(["x1"] * 40) + " | id + year", "more than 5,000 terms"),
        ("y ~ d + (x1 + x2 + xt + w)^99 | id + year", "more than 5,000 terms"),
        ("y ~ d + x1^2 | id + year", r"Write I\(x1\^2\)"),
        ("y ~ d + C(id):C(x1) | id + year", "2,000 columns"),
        ("y ~ d + name | id + year", "2,000 columns"),
        ("y ~ d | id + stamp", "round them to the period"),
    ],
    ids=range(8),
)
def test_limits(balanced, formula, message):
    frame = pd.concat([balanced.assign(id=balanced.id + shift) for shift in (0, 1000, 2000)])
    frame["stamp"] = pd.date_range("2020", periods=len(frame), freq="17s")
    with pytest.raises(did.DidError, match=message):
        did.fit(formula, frame.assign(name=[f"n{at}" for at in range(len(frame))]))


def test_a_sparse_grid_is_refused():
    rows = np.arange(200_000)
    frame = pd.DataFrame({"id": rows, "year": rows % 4000, "y": np.sin(rows), "d": rows % 2})
    with pytest.raises(did.DidError, match="fill too little"):
        did.fit(FORMULA, frame)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.to_dict(), "not a dict"),
        (lambda f: pl.from_pandas(f).lazy(), "collect"),
        (lambda f: f[:0], "no rows"),
        (lambda f: pd.concat([f, f.y], axis=1), "several columns named 'y'"),
        (lambda f: f.assign(id=[[1]] * len(f)), "no labels"),
        (lambda f: f.assign(y=pd.Timestamp("2020")), "must hold numbers"),
        (lambda f: f.assign(year=np.nan), "No row has a value for year"),
    ],
)
def test_unusable_tables(balanced, change, message):
    with pytest.raises(did.DidError, match=message):
        did.fit(FORMULA, change(balanced))
