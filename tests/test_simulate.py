import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hocsem
from hocsem.simulate import monte_carlo, supply_demand


def test_the_design_has_the_papers_population_moments():
    data = supply_demand(400_000, 0.5, instruments=True)
    structural, common = np.array([[1, 1.5], [-0.5, 1]]), np.array([[0.5, -1, 1.5], [-1, 1, -1]])
    errors = data[["q", "p"]].to_numpy() @ structural.T
    measured = structural @ [[1, -0.45], [-0.45, 0.25]] @ structural.T
    assert_allclose(
        np.cov(errors.T), np.eye(2) + 0.5 * (common @ common.T / 3 + measured), atol=0.02
    )
    assert_allclose(stats.moment(errors, 3), 2, atol=0.08)
    assert data["z_oracle"].corr(data["z_diluted"]) ** 2 == pytest.approx(0.3, abs=0.01)
    assert abs(np.corrcoef(errors[:, 0], data["z_oracle"])[0, 1]) < 0.01


def test_random_numbers_are_common_across_sizes_and_noise_levels():
    pd.testing.assert_frame_equal(supply_demand(50, 0.3, rng=4), supply_demand(90, 0.3, rng=4)[:50])
    none, some, more = (supply_demand(50, k, rng=4) for k in (0, 0.1, 0.4))
    assert_allclose(more - none, 2 * (some - none))
    draws = monte_carlo(
        lambda shift, rng: shift + rng.normal(),
        {"a": float, "b": float},
        reps=5,
        grid={"shift": [0, 1]},
    )
    table = draws.pivot(index="rep", columns=["shift", "estimator"], values="value")
    assert_allclose(table[1, "b"] - table[0, "a"], 1)
    assert table[0, "a"].nunique() == 5


def test_failures_of_identification_are_recorded_and_other_errors_raise():
    def estimator(value):
        if value < 0:
            raise hocsem.IdentificationError("none")
        return {"root": value**0.5}

    draws = monte_carlo(lambda rng: rng.normal(), estimator, reps=20)
    assert set(draws["error"]) == {"", "IdentificationError"}
    assert (draws["root"].isna() == (draws["error"] != "")).all()
    with pytest.raises(ZeroDivisionError):
        monte_carlo(lambda rng: 0, lambda value: 1 / value, reps=2)
