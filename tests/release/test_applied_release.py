"""The applied tools of release 37fb6d3 keep their names, their defaults and their numbers."""

import json
import warnings

import pytest

from tests.release import applied_program, program
from tests.release.test_release import assert_same

RECORDED = json.loads(applied_program.RECORD.read_text())
SIGNATURES = RECORDED.pop("signatures")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def made():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return {name: item for name, item, _ in applied_program.steps()}


def test_the_numbers_are_the_released_ones(made):
    for step, recorded in RECORDED.items():
        assert_same(program.use(made[step], recorded), recorded, step)


def test_arguments_keep_their_names_places_and_defaults(made):
    functions = program.functions([*made.values(), *(item for _, item, _ in program.steps())])
    for name, released in SIGNATURES.items():
        now = program.parameters(functions[name])
        positional = [entry for entry in released if entry[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(entry in now for entry in released), name
        assert all("empty" not in entry[2] for entry in now if entry not in released), name
