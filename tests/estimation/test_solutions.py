import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import hocsem
from hocsem.core.cumulants import Cumulants
from hocsem.core.statistics import match
from hocsem.estimation.estimators import least_squares as objective
from hocsem.estimation.estimators.eigen import Eigen
from hocsem.estimation.estimators.refined import Refined
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.estimation.variance import influence_functions as functions
from tests.support import (
    brute_cumulants,
    column_error,
    diagonal_tensor,
    mixed,
    random_mixing,
    skewed,
)

METHODS = pytest.mark.parametrize("method", ["refined", "eigen"])


def recover(rng, mixing, cumulants, method, rank=None, uncorrelated=False):
    """Estimate from the population in which shock i has the cumulants ``cumulants[order][i]``."""
    size = len(mixing)
    common = rng.normal(size=(size, 3)) * (not uncorrelated)
    cov = mixing @ (np.diag(rng.uniform(0.5, 2, size)) + 0.2 * common @ common.T) @ mixing.T
    tensors = {h: diagonal_tensor(mixing, k, h).reshape(1, -1) for h, k in cumulants.items()}
    estimator = (Eigen if method == "eigen" else Refined)(
        tuple(cumulants), rank or size, uncorrelated
    )
    estimator = estimator.configured(size, {"w1": None, "w2": None}, rng)
    estimate, found = estimator.decompose(Cumulants.whiten(cov[None], tensors))
    assert found[0]
    return estimate[0]


def either_sign(rng, size):
    return rng.uniform(0.5, 3, size) * rng.choice([-1, 1], size)


@METHODS
@pytest.mark.parametrize("size", range(2, 11))
def test_lambda_is_recovered_from_population_cumulants(size, method):
    for seed in range(5):
        rng = np.random.default_rng([size, seed])
        mixing = random_mixing(rng, size)
        estimate = recover(rng, mixing, {3: either_sign(rng, size)}, method)
        assert column_error(np.linalg.inv(estimate).T, np.linalg.inv(mixing).T) < 1e-9


@METHODS
@pytest.mark.parametrize("order", [3, 4, 5, 6])
@pytest.mark.parametrize(("size", "rank"), [(2, 2), (4, 4), (5, 2), (4, 3), (3, 1)])
def test_columns_are_recovered_at_any_order_with_zero_cumulant_errors(order, size, rank, method):
    rng = np.random.default_rng([order, size, rank])
    mixing = random_mixing(rng, size)
    cumulants = either_sign(rng, size) * (np.arange(size) < rank)
    estimate = recover(rng, mixing, {order: cumulants}, method, rank)
    assert column_error(estimate, mixing[:, :rank]) < 1e-8


@METHODS
@pytest.mark.parametrize(("skewed_shocks", "rank"), [(4, 4), (3, 4), (2, 2)])
def test_uncorrelated_errors_tolerate_non_skewed_shocks(skewed_shocks, rank, method):
    rng = np.random.default_rng(skewed_shocks)
    mixing = random_mixing(rng, 4)
    cumulants = either_sign(rng, 4) * (np.arange(4) < skewed_shocks)
    estimate = recover(rng, mixing, {3: cumulants}, method, rank, uncorrelated=True)
    assert column_error(estimate, mixing[:, :rank]) < 1e-9


@METHODS
def test_two_orders_need_only_one_nonzero_cumulant_for_each_shock(method):
    rng = np.random.default_rng(0)
    mixing = random_mixing(rng, 3)
    estimate = recover(rng, mixing, {3: [2, 0, 0], 4: [0, 3, -1]}, method)
    assert column_error(estimate, mixing) < 1e-9


@pytest.mark.parametrize("size", [3, 6])
def test_identical_independent_shocks_are_separated(size):
    mixing = random_mixing(np.random.default_rng(0), size)
    tensor = diagonal_tensor(mixing, [2] * size, 3).reshape(1, -1)
    estimate, _ = Refined((3,), size).decompose(
        Cumulants.whiten((mixing @ mixing.T)[None], {3: tensor})
    )
    assert column_error(estimate[0], mixing) < 1e-9


@pytest.mark.parametrize("size", [2, 3])
@METHODS
def test_tensor_without_a_real_decomposition_is_not_solved(size, method):
    column = np.array([1, 1j, 0][:size])
    tensor = diagonal_tensor(column[:, None], [1], 3).real
    if size == 3:
        tensor[2, 2, 2] = 1
    paper = Eigen((3,), size, w1=np.array([0.2, 0.9, 0.5][:size]), w2=np.ones(size))
    estimator = paper if method == "eigen" else Refined((3,), size)
    cumulants = Cumulants(np.eye(size)[None], {3: tensor.reshape(1, -1)})
    assert not estimator.decompose(cumulants)[1][0]


@pytest.mark.parametrize("seed", range(4))
def test_refined_fit_is_as_good_as_a_general_optimiser_from_many_starts(seed):
    rng = np.random.default_rng(seed)
    data = random_mixing(rng, 3) @ (skewed(rng, 3, 300) + 0.5 * rng.normal(size=300))
    cumulants = Cumulants.whiten(np.cov(data)[None], {3: brute_cumulants(data, 3).reshape(1, -1)})
    target = cumulants.tensors[3][0]
    directions = (cumulants.whitener @ Refined((3,), 3).decompose(cumulants)[0])[0]
    terms = np.array([diagonal_tensor(a[:, None], [1], 3).ravel() for a in directions.T]).T
    ours = np.linalg.lstsq(terms, target, rcond=None)[1].item()

    def misfit(flat):
        return diagonal_tensor(flat.reshape(3, 3), [1, 1, 1], 3).ravel() - target

    theirs = min(2 * least_squares(misfit, rng.normal(size=9)).cost for _ in range(6))
    assert ours == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_strongly_correlated_errors_do_not_defeat_the_search(seed):
    rng = np.random.default_rng(seed)
    mixing = random_mixing(rng, 15)
    data = mixing @ (
        skewed(rng, 15, 20_000) + rng.normal(size=(15, 3)) @ rng.normal(size=(3, 20_000))
    )
    cumulants = partial_out(data, np.ones((1, 20_000)))[0].cumulants((3,))
    estimate, found = Refined((3,), 15).decompose(cumulants)
    assert found[0]
    assert (
        column_error(estimate[0], Refined((3,), 15).decompose(cumulants, mixing, nearby=True)[0][0])
        < 1e-6
    )


def test_matching_undoes_any_reordering_and_flags_a_half_turn():
    rng = np.random.default_rng(0)
    reference = random_mixing(rng, 4) * [[1e6], [1], [1e-6], [1]]
    shuffled = np.array(
        [reference[:, rng.permutation(4)] * rng.choice([-1, 1], 4) for _ in range(9)]
    )
    matched, ambiguous = match(shuffled, reference, reference @ reference.T)
    assert_allclose(matched, np.broadcast_to(reference, matched.shape))
    assert not ambiguous.any()
    assert match(np.array([[[1, -1], [1, 1.0]]]), np.eye(2), np.eye(2))[1].all()


@pytest.mark.parametrize("options", [{}, {"uncorrelated": True}, {"absorb": "g", "weights": "w"}])
def test_the_shortcuts_for_wide_systems_change_no_number(options, monkeypatch):
    rng = np.random.default_rng(0)
    errors = skewed(rng, 4000, 6) + 0.4 * rng.normal(size=(4000, 1))
    data = mixed(errors, random_mixing(rng, 6)).assign(
        x=rng.normal(size=4000), g=np.arange(4000) % 7, w=rng.uniform(1, 2, 4000)
    )
    data = data.assign(x=data["x"] + errors[:, 0] ** 2)
    panel = {name: options[name] for name in ("absorb", "weights") if name in options}
    model = hocsem.HOCSystem.from_formula("a + b + c + d + e + f ~ x", data, **panel)

    def numbers():
        result = model.fit(uncorrelated="uncorrelated" in options, checks=False, cov_type="delta")
        overid = result.test_overid(method="asymptotic").statistic
        return [*result.params, *result.cov_params().to_numpy().ravel(), overid]

    plain = numbers()
    monkeypatch.setattr(objective, "WIDE", 0)
    monkeypatch.setattr(functions, "SPARSE_FROM", 0)
    assert_allclose(numbers(), plain, rtol=1e-7, atol=1e-11)
