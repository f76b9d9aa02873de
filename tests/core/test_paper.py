"""The paper's solver, against the paper's formulas written out densely."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.core import paper
from tests.support import ROOT, brute_cumulants, factor_data, mixed, skewed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = mixed(skewed(np.random.default_rng(0), 2000, 3))
W1 = np.array([0.9, 0.1, 0.4, 0.2, 0.7])


def dense_hessian(data, w, order):
    tensor = brute_cumulants(data.to_numpy().T, order)
    for _ in range(order - 2):
        tensor = tensor @ w
    return order * (order - 1) * tensor


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize("columns", ["a", "abc", "aab"])
def test_the_tensor_is_the_sum_over_partitions(order, columns):
    values = np.column_stack([DATA[list(columns)][:200] * 50 + 3, np.ones(200)])
    expected = brute_cumulants(values.T, order)
    assert_allclose(hocsem.cumulant_tensor(values, order), expected, atol=1e-9 * 50**order)


@pytest.mark.parametrize("order", [3, 4])
def test_g_is_the_hessian_of_the_cumulant(order):
    def cumulant(w):
        return brute_cumulants((DATA.to_numpy() @ w)[None], order).item()

    w, step = W1[:3], 1e-3 * np.eye(3)
    numerical = [
        sum(s * t * cumulant(w + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6
        for a, b in itertools.product(step, repeat=2)
    ]
    tensors = {order: hocsem.cumulant_tensor(DATA, order).reshape(1, -1)}
    assert_allclose(paper.hessian(tensors, w[None]).ravel(), numerical, rtol=1e-4)


def test_several_orders_are_weighted_as_their_hessians():
    first, second = (sum(dense_hessian(DATA, w, h) for h in (3, 4)) for w in (W1[:3], np.ones(3)))
    expected = np.sort(np.linalg.eigvals(np.linalg.solve(second, first)))[::-1]
    assert_allclose(hocsem.cumulant_eig(DATA, order=(3, 4), w1=W1[:3]).eigenvalues, expected)


def test_a_tall_a_takes_the_truncated_pseudo_inverse():
    data = factor_data(2000)
    left, singular, right = np.linalg.svd(dense_hessian(data, np.ones(5), 3))
    matrix = dense_hessian(data, W1, 3) @ (right[:2].T / singular[:2]) @ left[:, :2].T
    values, structural, mixing = hocsem.cumulant_eig(data, n_shocks=2, w1=W1)
    assert structural is None and values[0] > values[1] and np.abs(values).min() > 1e-3
    assert_allclose(matrix @ mixing, mixing * values, atol=1e-10)
    assert_allclose(np.linalg.norm(mixing, axis=0), 1)


@pytest.mark.parametrize("uncorrelated", [False, True])
@pytest.mark.parametrize("n_shocks", [None, 2])
@pytest.mark.parametrize("orientation", ["sum", "largest"])
def test_it_equals_the_fit(uncorrelated, n_shocks, orientation):
    options = {"uncorrelated": uncorrelated, "n_shocks": n_shocks, "orientation": orientation}
    before = DATA.copy()
    values, structural, mixing = hocsem.cumulant_eig(DATA, rng=2, **options)
    fit = hocsem.HOCVAR(DATA, lags=0).fit(method="eigen", rng=2, checks=False, **options)
    assert_allclose(values, fit.eigenvalues)
    assert_allclose(mixing.T if structural is None else structural, fit.eigenvectors)
    if structural is not None:
        assert_allclose(structural @ mixing, np.eye(len(values)), atol=1e-10)
    pd.testing.assert_frame_equal(DATA, before)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(b=np.nan), {}, "'b' is missing or infinite in 2000 rows"),
        (DATA.assign(b="x"), {}, "'b' is not numeric"),
        (DATA.assign(b=1), {}, "'b' is constant"),
        (DATA.eval("c = a + b"), {}, "'c' is collinear"),
        (DATA["a"], {}, "at least two variables"),
        (DATA[:4], {}, "Too few rows"),
        (DATA[:0], {}, "at least two rows"),
        (DATA.T, {}, "Transpose it"),
        (DATA, {"order": 2}, "order must be"),
        (DATA, {"w1": "abc"}, "w1 must hold 3 finite numbers"),
        (DATA, {"n_shocks": 4}, "from 1 to 3"),
        (DATA, {"orientation": "up"}, "orientation must be"),
        (pd.concat([DATA - 1, 1 - DATA]), {}, "no real, non-singular solution"),
    ],
)
def test_bad_input_gets_a_clear_error(data, options, message):
    with pytest.raises(ValueError, match=message):
        hocsem.cumulant_eig(data, **options)


def test_the_functions_and_tests_that_the_manual_names_exist():
    named = re.findall(r"`([\w./]+\.py)::(\w+)`", (ROOT / "docs/paper.md").read_text())
    assert len(named) > 30
    for path, name in named:
        source = ROOT / ("tests" if name.startswith("test_") else "hocsem") / path
        assert re.search(rf"(def|class) {name}\b", source.read_text()), (path, name)
