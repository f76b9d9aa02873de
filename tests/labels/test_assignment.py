import itertools

import numpy as np
import pytest

from hocsem.labels.labeler import best_assignments, most_triangular_order


@pytest.mark.parametrize("seed", range(20))
def test_best_assignments_equal_enumeration(seed):
    rng = np.random.default_rng(seed)
    cost = rng.choice([0, 1, np.inf], size=(rng.integers(2, 6), 5), p=[0.35, 0.2, 0.45])
    totals = {
        p: cost[np.arange(len(cost)), p].sum() for p in itertools.permutations(range(5), len(cost))
    }
    least = min(totals.values())
    assert best_assignments(cost, 999) == [
        p for p, total in totals.items() if total == least < np.inf
    ]


def test_many_ties_are_not_enumerated():
    assert len(best_assignments(np.zeros((30, 30)), 7)) == 7


@pytest.mark.parametrize("size", [5, 15])
def test_causal_order_of_a_shuffled_triangular_matrix(size):
    rng = np.random.default_rng(size)
    lower, shuffle = np.tril(rng.uniform(0.3, 1, (size, size))), rng.permutation(size)
    assert most_triangular_order(lower[np.ix_(shuffle, shuffle)]) == list(np.argsort(shuffle))
