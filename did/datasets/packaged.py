"""Panels that other installed packages carry, so that they need no network."""

from __future__ import annotations

import importlib.util
from pathlib import Path

import pandas as pd

_STATES = """Alabama, Alaska, Arizona, Arkansas, California, Colorado, Connecticut, Delaware,
District of Columbia, Florida, Georgia, Hawaii, Idaho, Illinois, Indiana, Iowa, Kansas, Kentucky,
Louisiana, Maine, Maryland, Massachusetts, Michigan, Minnesota, Mississippi, Missouri, Montana,
Nebraska, Nevada, New Hampshire, New Jersey, New Mexico, New York, North Carolina, North Dakota,
Ohio, Oklahoma, Oregon, Pennsylvania, Rhode Island, South Carolina, South Dakota, Tennessee, Texas,
Utah, Vermont, Virginia, Washington, West Virginia, Wisconsin, Wyoming"""


def _packaged(package: str, *path: str) -> Path:
    """Find a package's data file without importing it, which would load statsmodels."""
    spec = importlib.util.find_spec(package)
    assert spec is not None and spec.origin is not None, f"{package} is a declared dependency"
    return Path(spec.origin).parent.joinpath(*path)


def castle() -> pd.DataFrame:
    """Castle-doctrine laws and homicide in the 50 US states, 2000-2010: staggered adoption.

    Columns: ``state``, ``sid``, ``year``; ``post``, 1 from the year in which the state's law took
    effect; ``first_post``, that year (0: never); ``l_homicide``, the log of homicides per 100,000
    people; ``popwt``, a population weight; ``l_income``, ``unemployrt`` and ``poverty``.

    The causaldata package, where the data come from, turns ``post`` on the year *after* each law
    took effect. Here it turns on in that year, so estimates differ from those on its coding.

    Source: Cheng and Hoekstra (2013), Journal of Human Resources 48(3), from FBI crime reports.

    >>> castle().shape
    (550, 10)
    """
    source = pd.read_stata(_packaged("causaldata", "castle", "castle.dta"))
    sid, year = source["sid"].astype("int64"), source["year"].astype("int64")
    first_post = year.where(source["post"] == 1).groupby(sid).transform("min") - 1
    names = [" ".join(name.split()) for name in _STATES.split(",")]
    measures = source[["l_homicide", "popwt", "l_income", "unemployrt", "poverty"]]
    keys = {"state": [names[number - 1] for number in sid], "sid": sid, "year": year}
    treatment = {"post": year >= first_post, "first_post": first_post.fillna(0)}
    return pd.concat(
        [pd.DataFrame(keys), pd.DataFrame(treatment).astype("int64"), measures.astype(float)],
        axis=1,
    )


def organ_donations() -> pd.DataFrame:
    """Organ-donor registration in 27 US states, 2010Q4-2012Q1: one treated state, one date.

    Columns: ``state``; ``quarter``, a pandas period; ``rate``, the share who register;
    ``active_choice``, 1 for California from 2011Q3, when it began to ask for a yes or a no.

    Source: Kessler and Roth (2014), NBER working paper 20378, through the causaldata package.

    >>> organ_donations().shape
    (162, 4)
    """
    from causaldata import organ_donations as packaged

    source = packaged.load_pandas().data
    quarter = pd.PeriodIndex([text[2:] + text[:2] for text in source["Quarter"]], freq="Q")
    treated = (source["State"] == "California") & (quarter >= pd.Period("2011Q3"))
    columns = {"state": source["State"], "quarter": quarter, "rate": source["Rate"].astype(float)}
    return pd.DataFrame({**columns, "active_choice": treated.astype("int64")})


def union_wages() -> pd.DataFrame:
    """Union membership and wages of 545 young US men, 1980-1987: a treatment that turns off.

    Columns: ``nr``, the person; ``year``; ``lwage``, the log hourly wage; ``union``; ``married``,
    ``hours``, ``exper``, ``educ``, ``black`` and ``hisp``.

    Source: Vella and Verbeek (1998), Journal of Applied Econometrics 13, through linearmodels.

    >>> union_wages().shape
    (4360, 10)
    """
    from linearmodels.datasets import wage_panel

    columns = ["nr", "year", "lwage", "union", "married", "hours", "exper", "educ", "black", "hisp"]
    return wage_panel.load()[columns]
