import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hocsem.first_stage import effects
from hocsem.first_stage.effects import Effects


def dummies(codes):
    return np.hstack([np.eye(own.max() + 1)[own] for own in codes])


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("levels", [(30,), (30, 7), (5, 40, 9)])
@pytest.mark.parametrize("weighted", [False, True])
def test_removing_effects_is_least_squares_on_dummies(levels, weighted, iterative, monkeypatch):
    monkeypatch.setattr(effects, "MAX_DENSE_LEVELS", 0 if iterative else 100)
    rng = np.random.default_rng(0)
    codes = np.array([rng.permutation(np.arange(300) % count) for count in levels])
    values, weights = rng.normal(size=(2, 300)), rng.uniform(0.2, 3, 300) ** weighted
    absorbing, columns, root = Effects(codes, weights), dummies(codes), np.sqrt(weights)[:, None]
    coef = np.linalg.lstsq(columns * root, values.T * root, rcond=None)[0]
    assert_allclose(absorbing.remove(values), values - (columns @ coef).T, atol=1e-9)
    assert absorbing.df == np.linalg.matrix_rank(columns)


@pytest.mark.parametrize("iterative", [False, True])
def test_a_nested_effect_changes_nothing(iterative, monkeypatch):
    monkeypatch.setattr(effects, "MAX_DENSE_LEVELS", 0 if iterative else 100)
    firm, values = np.arange(200) // 4, np.random.default_rng(0).normal(size=(1, 200))
    expected = values[0] - pd.Series(values[0]).groupby(firm).transform("mean")
    assert_allclose(Effects(np.array([firm // 10, firm]), None).remove(values)[0], expected)
