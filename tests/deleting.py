"""Hold an engine's sums by cluster against refits, and against shocks to the outcome."""

from dataclasses import replace

import numpy as np

from did import api
from did.engines import METHODS
from did.engines.refits import lined_up, refits
from did.engines.strands import Strands
from did.inference.sums import CELLS, OVERALL


def fit_and_sums(formula, frame, method, **options):
    spec = api.specify(formula, {"method": method, "vcov": "jackknife", **options})
    engine = METHODS[method].from_options(dict(api.without(spec, "method").options))
    panel = engine.prepare(api.prepare(spec, frame, {"np": np})[0])
    fit = engine.estimate(panel)
    strands = Strands.of(fit.panel)
    return engine, panel, fit, strands, fit.summing.gather(strands)


def blocks(deletions):
    overall = {} if deletions.overall is None else {OVERALL: deletions.overall[:, None]}
    cells = {CELLS: deletions.cells} if deletions.cells.size else {}
    return cells | overall | deletions.tables


def assert_sums_equal_refits(formula, frame, method, linear=True, most_lost=0.0, **options):
    """``most_lost`` is the share of numbers that may be NaN although a refit has some value."""
    engine, panel, fit, strands, sums = fit_and_sums(formula, frame, method, **options)
    assert fit.summing.exact
    ours, whole = sums.deletions(), fit.estimation
    theirs = lined_up(whole, refits(engine, panel, fit, strands.cluster_codes), corrected=False)
    full = blocks(lined_up(whole, [whole], corrected=False))
    assert blocks(ours).keys() == blocks(theirs).keys()
    # The jackknife refits the doubtful deletions, so the sums need not get those right.
    is_sure = np.ones(strands.n_clusters, bool) if ours.doubtful is None else ~ours.doubtful
    assert is_sure.mean() >= 0.5
    for name, expected in blocks(theirs).items():
        values, counts = blocks(ours)[name], np.isfinite(full[name][0])
        if name == CELLS:
            counts &= ~whole.model.cells.reference
            has_both = np.isfinite(values + expected) & is_sure[:, None]
            masses = np.broadcast_to(ours.masses, values.shape)
            np.testing.assert_allclose(masses[has_both], theirs.masses[has_both], rtol=1e-8)
        values, expected = values[is_sure][:, counts], expected[is_sure][:, counts]
        is_lost = np.isnan(values) & np.isfinite(expected)
        assert is_lost.sum() <= most_lost * is_lost.size, name
        np.testing.assert_allclose(values[~is_lost], expected[~is_lost], 1e-7, 1e-8, err_msg=name)
    if linear:
        assert_loadings_follow_shocks(formula, frame, method, **options)


def assert_loadings_follow_shocks(formula, frame, method, **options):
    engine, panel, fit, strands, sums = fit_and_sums(formula, frame, method, **options)
    n_periods = len(panel.index.timeline)
    shock = np.random.default_rng(0).normal(size=(len(strands), n_periods))
    moved = replace(panel, outcome=panel.outcome + shock[strands.of_rows, panel.index.period])
    other = engine.estimate(moved)
    exposure = sums.exposure()
    is_kept = strands.cluster != np.arange(strands.n_clusters + 1)[:, None]
    features = (is_kept[:, :, None] * shock).reshape(len(is_kept), -1) @ exposure

    def in_each_sample(fit, sums):
        full = blocks(lined_up(fit.estimation, [fit.estimation], corrected=False))
        deleted = blocks(sums.deletions()) if fit.summing.exact else None
        blank = {name: np.repeat(row * np.nan, strands.n_clusters, 0) for name, row in full.items()}
        return {name: np.vstack([(deleted or blank)[name], row]) for name, row in full.items()}

    after = in_each_sample(other, other.summing.gather(strands))
    for name, before in in_each_sample(fit, sums).items():
        if name != "coefficients":
            change = after[name] - before
            is_known = np.isfinite(change) & np.isfinite(change[-1])
            if name == CELLS:
                is_known &= ~fit.model.cells.reference
            loadings = sums.loadings(name, is_known[:, :, None] * np.eye(change.shape[1]))
            assert np.isfinite(loadings).all()
            predicted = np.einsum("gf,gfk->gk", features, loadings)
            np.testing.assert_allclose(
                predicted[is_known], change[is_known], 1e-6, 1e-7, err_msg=name
            )
