import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from hocsem.core import arrays
from hocsem.core.cumulants import sample_cumulants, transform
from hocsem.first_stage.stage import partial_out
from tests.support import brute_cumulants


@pytest.mark.parametrize("order", [3, 4, 5, 6])
def test_sample_cumulants_equal_the_sum_over_partitions(order):
    rng = np.random.default_rng(order)
    data = rng.normal(size=(3, 3)) @ rng.gamma(2, size=(3, 3000))
    found = sample_cumulants(partial_out(data, np.ones((1, 3000)))[0], (order,))
    raw = transform(found.tensors[order], found.root, order).reshape((3,) * order)
    assert_allclose(raw, brute_cumulants(data, order), rtol=1e-7)
    assert_allclose(found.cov[0], np.cov(data, bias=True))


def test_block_size_does_not_change_the_cumulants(monkeypatch):
    data = np.random.default_rng(0).gamma(2, size=(3, 5000))
    sample = partial_out(data, np.ones((1, 5000)))[0]
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 1)
    blocked = sample_cumulants(sample, (4,)).tensors[4]
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 10**9)
    assert_allclose(blocked, sample_cumulants(sample, (4,)).tensors[4], atol=1e-12)


@pytest.mark.parametrize("constant", [1.0, 7.0, None])
def test_first_stage_equals_statsmodels_ols(constant):
    rng = np.random.default_rng(0)
    exog, endog = rng.normal(3, 2, size=(4, 9000)), rng.normal(5, size=(2, 9000))
    if constant:
        exog[0] = constant
    sample, kept = partial_out(endog, exog)
    assert list(kept) == [0, 1, 2, 3]
    for i in range(2):
        ols = sm.OLS(endog[i], exog.T).fit()
        assert_allclose(sample.coef[0, i], ols.params, atol=1e-12)
        assert_allclose(sample.raw_resid()[0, i], ols.resid, atol=1e-11)
    assert_allclose(sample.to_basis[0] @ exog, sample.basis[0], atol=1e-11)


def test_one_singular_member_does_not_spoil_a_batch():
    inverses = arrays.inverse(np.array([np.eye(2) * 2, np.ones((2, 2))]))
    assert_allclose(inverses[0], np.eye(2) / 2)
    assert np.isnan(inverses[1]).all()
