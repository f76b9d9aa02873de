"""The screens of a wide system pass it quickly, and leave every failure to the whole test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.diagnostics import screens

SIZE, N = 13, 6000
NAMES = ["specification", "diagonality"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def wide(fault=None, seed=0):
    rng = np.random.default_rng(seed)
    errors = rng.exponential(size=(N, SIZE)) - 1
    if fault == "curvature":
        errors[:, 0] += np.cos(2 * errors[:, 1])
    elif fault == "interaction":
        errors[:, 0] += 0.3 * errors[:, 1] * errors[:, 2]
    shared = rng.exponential(size=N) if fault == "omitted" else rng.normal(size=N)
    errors += 0.5 * shared[:, None]
    return errors @ (np.eye(SIZE) + 0.1 * rng.normal(size=(SIZE, SIZE)))


def test_a_sound_system_passes_on_its_screens_and_the_named_tests_stay_whole(monkeypatch, tmp_path):
    result = hocsem.HOCSystem(wide()).fit()
    named = [result.test_specification(), result.test_diagonality()]
    assert [(test.df, test.method) for test in named] == [(156, "asymptotic"), (286, "asymptotic")]
    assert (result.checks.loc[NAMES, "status"] == "passed").all()
    assert "test_diagonality() tests" in " ".join(str(result.summary()).split())
    result.save(tmp_path / "wide")
    assert str(hocsem.load(tmp_path / "wide").summary()) == str(result.summary())
    monkeypatch.setattr(screens, "FEWEST_VARIABLES", dict.fromkeys(NAMES, SIZE + 1))
    whole = hocsem.HOCSystem(wide()).fit()
    assert_allclose(whole.checks.loc[NAMES, "pvalue"], [test.pvalue for test in named])
    assert (whole.checks.loc[NAMES, "pvalue"] != result.checks.loc[NAMES, "pvalue"]).all()


@pytest.mark.parametrize(
    ("fault", "name"),
    [("curvature", "specification"), ("interaction", "diagonality"), ("omitted", "diagonality")],
)
def test_a_fault_fails_by_the_whole_test(fault, name):
    result = hocsem.HOCSystem(wide(fault)).fit()
    assert result.checks.loc[name, "status"] == "failed"
    assert result.checks.loc[name, "pvalue"] == getattr(result, f"test_{name}")().pvalue


def test_the_checks_do_not_depend_on_which_test_was_asked_for_first():
    first, second = (hocsem.HOCSystem(wide()).fit(checks=False) for _ in range(2))
    first.test_specification(), first.test_diagonality()
    assert first.checks.equals(second.checks)
