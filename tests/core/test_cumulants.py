import numpy as np
import pytest
from numpy.testing import assert_allclose

from hocsem.core import arrays
from hocsem.core.cumulants import transform
from hocsem.estimation.first_stage.regression import partial_out
from tests.support import brute_cumulants


@pytest.mark.parametrize("order", [3, 4, 5, 6])
def test_sample_cumulants_equal_the_sum_over_partitions(order):
    rng = np.random.default_rng(order)
    data = rng.normal(size=(3, 3)) @ rng.gamma(2, size=(3, 3000))
    found = partial_out(data, np.ones((1, 3000)))[0].cumulants((order,))
    raw = transform(found.tensors[order], found.root, order).reshape((3,) * order)
    assert_allclose(raw, brute_cumulants(data, order), rtol=1e-7)
    assert_allclose(found.cov[0], np.cov(data, bias=True))


def test_block_size_does_not_change_the_cumulants(monkeypatch):
    data = np.random.default_rng(0).gamma(2, size=(3, 5000))

    def cumulants():
        return partial_out(data, np.ones((1, 5000)))[0].cumulants((4,)).tensors[4]

    monkeypatch.setattr(arrays, "BLOCK_CELLS", 1)
    blocked = cumulants()
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 10**9)
    assert_allclose(blocked, cumulants(), atol=1e-12)


def test_one_singular_member_does_not_spoil_a_batch():
    inverses = arrays.inverse(np.array([np.eye(2) * 2, np.ones((2, 2))]))
    assert_allclose(inverses[0], np.eye(2) / 2)
    assert np.isnan(inverses[1]).all()
