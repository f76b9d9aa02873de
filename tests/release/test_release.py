"""A program written against a release keeps its names, its defaults and its numbers."""

import json
import warnings

import pytest

from tests.release import program

RECORDED = json.loads(program.RECORD.read_text())
SIGNATURES = RECORDED.pop("signatures")
# Corrected since: at an even order this test passed normal shocks that share a scale.
for step in RECORDED:
    if "'order'" in step:
        del RECORDED[step]["test_identification"]
# These named their law "asymptotic". The numbers stay.
for test, law in (("t_test", "t"), ("wald_test", "Hotelling"), ("test_overid", "t")):
    RECORDED["cluster"][test][-1] = law

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def made():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return {name: item for name, item, _ in program.steps()}


def assert_same(now, then, where):
    """A table may gain columns; all else must agree."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_same(now[key], value, f"{where}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for new, old in zip(now, then, strict=True):
            assert_same(new, old, where)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-6, abs=1e-10, nan_ok=True), where
    else:
        assert now == then, where


@pytest.mark.parametrize("step", RECORDED)
def test_the_numbers_are_the_released_ones(made, step, pyplot):
    assert_same(program.use(made[step], RECORDED[step]), RECORDED[step], step)


def test_arguments_keep_their_names_places_and_defaults(made):
    functions = program.functions(made.values())
    for name, released in SIGNATURES.items():
        now = program.parameters(functions[name])
        positional = [entry for entry in released if entry[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(entry in now for entry in released), name
        assert all("empty" not in entry[2] for entry in now if entry not in released), name
