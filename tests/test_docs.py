"""The manual's examples run, and the README shows what the package prints."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_same

import did
from did.engines import METHODS
from did.inference import variances

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"did": did, "np": np, "pd": pd}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), scope)


def test_the_readme_shows_real_output():
    printed = str(did.fit("l_homicide ~ post | sid + year", did.datasets.castle())).splitlines()
    shown = [line for line in blocks(PAGES[0], "text")[0].splitlines() if line.strip() != "..."]
    assert len(shown) > 5 and set(shown) <= set(printed)


@pytest.mark.parametrize("name", did.__all__)
def test_help_has_an_example(name):
    member = getattr(did, name)
    if not (isinstance(member, type) and issubclass(member, Exception | Warning)):
        assert ">>>" in member.__doc__


@pytest.mark.parametrize("options", [{}, {"cluster": "cluster"}])
def test_the_contributors_example_is_a_method(monkeypatch, options):
    exec(blocks(ROOT / "docs/contributing.md", "py")[0], scope := {})
    monkeypatch.setitem(METHODS, "two_groups", scope["TwoGroups"])
    formula, frame = "y ~ treat | unit + time", did.simulate(cohorts={5: 0.4})
    result = did.fit(formula, frame, "two_groups", **options)
    assert_same(result, did.att_gt(formula, frame, base="universal", **options))
    assert "Two groups" in str(result) and result.plot().lines
    drawn = did.fit(formula, frame, "two_groups", bootstrap=4999, **options)
    np.testing.assert_allclose(drawn.bse, result.bse, rtol=0.1)
    jackknifed = {"vcov": "jackknife", **options}
    small = frame[frame.unit < 30]
    assert_same(
        did.fit(formula, small, "two_groups", **jackknifed),
        did.att_gt(formula, small, base="universal", **jackknifed),
    )


@pytest.mark.parametrize("method", ["att_gt", "imputation", "twfe", "did_l"])
def test_the_contributors_example_is_a_variance(monkeypatch, method):
    exec(blocks(ROOT / "docs/contributing.md", "py")[1], scope := {})
    monkeypatch.setattr(variances, "VARIANCES", (*variances.VARIANCES, scope["ClusteredT"]))
    formula, castle = "l_homicide ~ post | sid + year", did.datasets.castle()
    usual, ours = (did.fit(formula, castle, method, vcov=v).att for v in ("cluster", "cluster_t"))
    assert ours.conf_high - ours.estimate == pytest.approx(stats.t.ppf(0.975, 49) * usual.std_error)
