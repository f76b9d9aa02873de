"""Every branch that only the size of a problem selects, taken through a whole fit.

Most are reached by lowering their threshold, and must give the numbers of the usual branch.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import lsmr

import hocsem
from hocsem.checks import calibration, rank
from hocsem.core import arrays
from hocsem.estimation.estimators import least_squares
from hocsem.estimation.first_stage import effects, leave_one_out
from hocsem.estimation.variance import influence_functions as functions
from hocsem.inference import hypothesis as distance
from hocsem.inference import runner
from hocsem.inputs import design
from hocsem.inputs.partitioned import partitions
from hocsem.labels import labeler as assignment
from tests.support import DELTA, MARKET, SIGNS, market, mixed, random_mixing, same_numbers, skewed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
SPARSE = (effects, "MAX_DENSE_LEVELS", 0)


def panel():
    rows = np.arange(1200)
    return market().assign(firm=rows // 6, cell=(rows + 2) // 18, w=1 + rows % 3)


def system(formula="q + p ~ x + z", weights=None, parts=None, **options):
    data = panel()
    if parts:
        data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=parts)
    model = hocsem.HOCSystem.from_formula(formula, data, weights=weights)
    return model.fit(**DELTA | options).label(signs=SIGNS)


def absorbed():
    return system("q + p ~ x + z | firm + cell", "w", cov_type="auto", cov_kwds={"reps": 39})


def wide(size=5, nobs=3000, **options):
    rng = np.random.default_rng(0)
    mixing = np.tril(random_mixing(rng, size))
    return hocsem.HOCSystem(skewed(rng, nobs, size) @ mixing.T).fit(**DELTA | options)


def in_workers():
    pytest.importorskip("joblib")
    return system(cov_type="bootstrap", cov_kwds={"reps": 300, "n_jobs": 2})


BRANCHES = {
    "sparse effects": (absorbed, [SPARSE]),
    "effects with many links": (absorbed, [SPARSE, (effects, "MAX_LINKS", 0)]),
    "factorised effects": (absorbed, [SPARSE, (effects, "MAX_STEPS", 1)]),
    "tall controls": (lambda: system(weights="w", **BY_FIRM), [(design, "TALL", 0)]),
    "tall controls, excluded": (lambda: system(exclude={"q": ["z"]}), [(design, "TALL", 0)]),
    "tall controls, jackknife": (lambda: system(cov_type="jackknife"), [(design, "TALL", 0)]),
    "blocks of rows, clusters": (lambda: system(**BY_FIRM), [(arrays, "BLOCK_CELLS", 1)]),
    "blocks of rows, HAC": (lambda: system(cov_type="HAC"), [(arrays, "BLOCK_CELLS", 1)]),
    "blocks of rows, effects": (absorbed, [(arrays, "BLOCK_CELLS", 1)]),
    "jackknife with many controls": (
        lambda: system(weights="w", cov_type="jackknife"),
        [(leave_one_out, "MAX_CONTROL_MONOMIALS", 0)],
    ),
    "wide least squares": (wide, [(least_squares, "WIDE", 0)]),
    "wide rank test": (wide, [(rank, "WIDE", 0)]),
    "sparse influence": (lambda: wide(8), [(functions, "SPARSE_FROM", 0)]),
    "wide causal order": (
        lambda: wide().label(causal_order="auto"),
        [(assignment, "EXACT_ORDER_LIMIT", 0)],
    ),
    "slices of partitions": (
        lambda: system("q + p ~ x + g", "w", parts=3, **BY_FIRM),
        [(partitions, "SLICE", 350), (partitions, "SLICE_CELLS", 900), (partitions, "FAN_IN", 2)],
    ),
    "waves of draws": (in_workers, [(runner, "MAX_WAVE", 1)]),
}


@pytest.mark.parametrize("branch", BRANCHES)
def test_the_branch_for_large_problems_gives_the_same_fit(branch, monkeypatch):
    make, thresholds = BRANCHES[branch]
    usual = make()
    expected = usual.tidy(), usual.checks, usual.df_resid
    for threshold in thresholds:
        monkeypatch.setattr(*threshold)
    large = make()
    pd.testing.assert_frame_equal(large.tidy(), expected[0], rtol=1e-6)
    pd.testing.assert_frame_equal(large.checks, expected[1], rtol=1e-5)
    assert large.df_resid == expected[2]
    same_numbers(pickle.loads(pickle.dumps(large)), large)


def test_tests_with_too_many_restrictions_shrink_or_do_not_apply(monkeypatch):
    monkeypatch.setattr(distance, "MAX_ENTRIES", 5)
    result = wide()
    assert result.test_identification().df == 1
    assert result.checks["passed"].tolist()[:4] == [True, pd.NA, pd.NA, True]
    assert "too many for this sample" in " ".join(str(result.summary()).split())


def test_a_large_sample_is_tested_without_draws_only_if_it_can_do_without(monkeypatch):
    monkeypatch.setattr(calibration, "LARGE_SAMPLE", 0)
    rng = np.random.default_rng(0)
    shared = 0.1 * rng.normal(size=(8000, 1))
    errors = rng.beta(1, 4, (8000, 2)) + shared, rng.lognormal(size=(8000, 2)) + 10 * shared
    tests = [hocsem.HOCSystem(own).fit(checks=False).test_overid(reps=99) for own in errors]
    assert [test.method for test in tests] == ["asymptotic", "bootstrap"]


@pytest.mark.parametrize("layout", ["balanced", "movers"])
def test_two_effects_with_thousands_of_levels(layout):
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(16_000), 4)
    other = unit // 10 * 4 + year
    if layout == "movers":
        other = np.where(
            rng.random(len(unit)) < 0.05, rng.integers(2000, size=len(unit)), unit // 2
        )
    data = mixed(
        skewed(rng, len(unit), 2) + rng.normal(size=(2000, 2))[other], np.linalg.inv(MARKET)
    )
    result = hocsem.HOCSystem(data, absorb=[unit, other]).fit(
        cov_type="delta", cov_kwds={"groups": unit}
    )
    dummies = sparse.hstack(
        [sparse.csr_matrix((np.ones(len(c)), (np.arange(len(c)), c))) for c in (unit, other)]
    )
    fitted = dummies @ lsmr(dummies, data["a"], atol=1e-14, btol=1e-14, maxiter=10**4)[0]
    assert_allclose(result.resid["a"], (data["a"] - fitted)[result.resid.index], atol=1e-8)
    assert not result.concerns
    assert abs(result.params["a", "b"] + 0.8) < 3 * result.bse["a", "b"] < 0.15


def test_more_clusters_span_partitions_than_are_summed_at_once():
    frame = market(140_000).assign(firm=np.arange(140_000) % 70_000)
    parts = pytest.importorskip("dask.dataframe").from_pandas(frame[["q", "p", "x", "firm"]], 2)
    same_numbers(
        *(
            hocsem.HOCSystem.from_formula("q + p ~ x", data).fit(checks=False, **DELTA | BY_FIRM)
            for data in (frame, parts)
        )
    )


def test_a_wide_summary_wraps_its_impacts_and_lists_the_largest_correlations():
    shocks = skewed(np.random.default_rng(0), 4000, 9)
    result = hocsem.HOCVAR(shocks, lags=1).fit(uncorrelated=False, cov_type="delta")
    text = str(result.summary())
    assert text.count("Impact matrix") == 2
    largest = np.abs(np.triu(result.shocks.corr(), 1)).max()
    assert f"{largest:.3f}" in text.partition("Largest correlations of the errors")[2]


def test_the_diagnostics_of_many_rows_draw_some_and_the_outermost(pyplot):
    result = hocsem.HOCSystem(market(12_000)[["q", "p"]], market(12_000)[["x", "z"]]).fit(
        cov_type="delta"
    )
    clouds = [c.get_offsets() for ax in result.plot_diagnostics().axes for c in ax.collections]
    points = max(clouds, key=len)
    assert len(points) < 6000
    assert np.abs(points).max() == pytest.approx(result.resid.abs().to_numpy().max())
