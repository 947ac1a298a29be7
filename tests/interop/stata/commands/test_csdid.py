"""csdid and its estat."""

import numpy as np
import pytest
from support import data

import did

CSDID = "csdid y, ivar(id) time(year) gvar(g)"


def test_csdid_weighs_cross_sections_by_the_treated_rows_of_each_cell():
    frame = data("cross_section")
    fit = did.stata("csdid y [iw=w], t(year) g(g)", frame)
    cells = fit.aggregate("cell", (0, None)).tidy()
    sizes = frame.groupby(["g", "year"])["w"].sum()
    weights = [sizes[c.cohort, c.time] + sizes[c.cohort, c.cohort - 1] for c in cells.itertuples()]
    assert fit.att.estimate == pytest.approx(np.average(cells["estimate"], weights=weights))


def test_estat(balanced):
    fit, run = did.stata(CSDID, balanced), lambda text: did.stata(f"{CSDID}\n{text}", balanced)
    assert list(run("estat event, window(-1 1)").params.index) == [-1, 0, 1]
    assert run("estat pretrend") == fit.pretrend_test(cells=True)
    assert run("estat cevent, window(0 0)").overall.estimate == pytest.approx(fit.params[0])
    groups, sizes = run("estat group"), balanced.query("g > 0").groupby("g").size()
    fixed = groups.combine((sizes / sizes.sum()).to_dict())
    assert groups.overall.estimate == pytest.approx(fit.aggregate("cohort").overall.estimate)
    assert groups.overall.std_error == pytest.approx(fixed.std_error)
