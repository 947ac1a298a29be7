"""A back end that needs no library, and what it means for two results to be the same."""

import contextlib
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa

import did
from did.engines.thin_designs import THIN
from did.partitions.passes import in_order


class InProcess:
    """Deals the units out at random, or by the value of a column."""

    def __init__(self, frame, count, by="id"):
        self.names, self.categories = list(frame), {}
        code = pd.factorize(frame[by], use_na_sentinel=False)[0]
        self.part = np.random.default_rng(0).permutation(len(np.unique(code)))[code] % count
        self.table, self.passes, self.bytes = pa.Table.from_pandas(frame), 0, 0

    @contextlib.contextmanager
    def split(self, columns, size):
        self.tables = [self.table.select(columns).filter(self.part == k) for k in set(self.part)]
        yield self

    chunks = split

    def add(self, work, label, only_first=False):
        logs = [pickle.dumps(work(table)) for table in self.tables[: 1 if only_first else None]]
        self.passes += not only_first
        self.bytes = max([self.bytes, *map(len, logs)])
        return in_order(map(pickle.loads, logs))

    def fit(self, formula, method="auto", **options):
        with mock.patch("did.partitions.source_of", lambda data: data):
            return did.fit(formula, self, method, **options)


def assert_equal_results(ours, expected, text=True):
    # On a thin design, partitions give a note where memory shows the moderated intervals.
    notes = [note for note in ours.notes if note.kind != THIN]
    text = text and len(notes) == len(ours.notes)
    assert ours.nobs == expected.nobs
    assert notes == [note for note in expected.notes if note.kind != THIN]
    tables = [lambda r: r.att, lambda r: r, lambda r: r.aggregate("cell")]
    tables += [lambda r, name=name: r.details(name) for name in expected._members[0].extras]
    for table in tables:
        try:
            wanted = table(expected)
        except did.DidError:
            continue
        frames = [
            shown if isinstance(shown, pd.DataFrame) else shown.tidy()
            for shown in (table(ours), wanted)
        ]
        pd.testing.assert_frame_equal(*frames, rtol=1e-9, atol=1e-9)
    assert not text or str(ours) == str(expected)


def register(units=240, gaps=False):
    """A shuffled panel in which one cohort, one period and one level are rare."""
    rng = np.random.default_rng(1)
    frame = did.simulate(units, 6, cohorts={3: 0.25, 5: 0.25}, clusters=12, confounding=0.3)
    unit, size = frame.unit.to_numpy(), len(frame)
    frame = frame.rename(columns={"unit": "id", "time": "year", "treat": "d", "first_treat": "g"})
    frame.loc[unit == 7, "g"] = 4
    frame = frame.assign(
        d=(frame.g > 0) & (frame.year >= frame.g),
        switch=rng.integers(2, size=size) * (frame.year > 2 + unit % 5),
        v=rng.normal(size=size),
        w=1 + unit % 3,
        moving=rng.uniform(1, 2, size),
        kind=np.where(unit == 11, "aside", np.array(["b", "c"])[unit % 2]),
        region=unit % 3,
    )
    if gaps:
        frame = frame.assign(y=frame.y.mask(rng.random(size) < 0.02), v=frame.v.mask(unit == 5))
        frame = frame[(rng.random(size) > 0.04) & ((frame.year > 1) | (unit % 40 != 0))]
    return frame.sample(frac=1, random_state=0, ignore_index=True)


FULL = {"weights": "w", "cluster": "cluster"}
# For each method: with weights, clusters, gaps and covariates.
STUDIES = [
    ("att_gt", "y ~ d + x | id + year", FULL),
    ("imputation", "y ~ d + v + kind:year | id + year", FULL),
    ("two_stage", "y ~ 1 + v | id + year + region^year", FULL | {"cohort": "g"}),
    ("twfe", "y ~ d + I(v**2) | id + year", FULL),
    ("did_l", "y ~ switch + v | id + year", FULL),
]


def survey(people=3000, gaps=False):
    """Cross-sections of 12 states over 5 years. With ``gaps``, every column lacks some values."""
    rng = np.random.default_rng(2)
    state, year = rng.integers(12, size=people), rng.integers(2001, 2006, people)
    frame = pd.DataFrame({"state": state, "year": year, "region": state // 3})
    frame["g"] = np.array([2003, 2004, 0])[state % 3]
    frame = frame.assign(
        d=(frame.g > 0) & (year >= frame.g),
        rate=np.sin(state * year),
        age=rng.integers(20, 60, people),
        born=rng.integers(1950, 1990, people),
        school=rng.integers(3, size=people),
        kind=np.array(["b", "a"])[rng.integers(2, size=people)],
        x=rng.normal(size=people),
        w=rng.uniform(1, 3, people),
    )
    frame["dose"] = frame.d * (1 + state % 2)
    frame["y"] = frame.d + frame.x + frame.age / 50 + state + rng.normal(size=people)
    if gaps:
        frame = frame.query("state != 4 or year != 2002").astype({"d": float})
        for name in ("state", "year", "region", "d", "age", "school", "kind", "x", "w", "y"):
            frame[name] = frame[name].mask(rng.random(len(frame)) < 0.01)
        frame.loc[frame.index[::97], "w"] = 0
    return frame


SURVEY_TERMS = "d + age + I(age**2) + C(school) + kind"
SURVEY_FITS = [
    ("twfe", f"y ~ {SURVEY_TERMS}", {"weights": "w"}),
    ("twfe", "y ~ dose + x + rate | region^year", {"cluster": "state + year"}),
    ("twfe", "y ~ d + born + I(born**2) + I(born**3)", {"vcov": "jackknife"}),
    ("twfe", "y ~ I(x > 0) + x:age", {"bootstrap": 99, "by": "kind"}),
    ("sun_abraham", "y ~ 1 + x", {"cohort": "g", "vcov": "moderated"}),
    ("imputation", f"y ~ {SURVEY_TERMS} + x", {"weights": "w"}),
    ("imputation", "y ~ d + x | state[year]", {"weights": "w", "vcov": "moderated"}),
    ("two_stage", "np.exp(y / 9) ~ d + x", {"weights": "w", "cluster": "region"}),
    ("auto", "y ~ d", {"weights": "w", "sizes": "cell"}),
    ("auto", "y ~ d", {"control": "not_yet", "vcov": "jackknife"}),
    ("att_gt", "y ~ d + x + C(school)", {"estimator": "reg", "vcov": "jackknife"}),
    ("att_gt", "y ~ d + C(school) + kind", {"weights": "w"}),
    ("att_gt", "y ~ d + C(school)", {"estimator": "ipw", "vcov": "jackknife"}),
    ("auto", "y ~ dose", {"weights": "w"}),
    ("did_l", "y ~ d + x", {"effects": 2}),
]


def survey_formula(short):
    terms, _, effects = short.partition(" | ")
    return f"{terms} | state + year{effects and ' + ' + effects} | panel=False"
