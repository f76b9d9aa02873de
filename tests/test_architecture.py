"""The shape of the package, as docs/contributing.md describes it."""

import ast
import re

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "hocsem"
STAGES = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/contributing.md").read_text(), re.MULTILINE)
NUMERICAL = {"core", "first_stage", "influence", "estimators", "resampling"}


def trees(stage):
    return [ast.parse(p.read_text(encoding="utf-8")) for p in (PACKAGE / stage).rglob("*.py")]


def imported(tree):
    """The stages and outside packages that a module imports; "hocsem" for the top level."""
    paths = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            paths += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            paths += [f"{node.module}.{alias.name}" for alias in node.names]
    names = {path.removeprefix("hocsem.").partition(".")[0] for path in paths}
    exported = {n for n in names if f"hocsem.{n}" in paths and not list(PACKAGE.glob(f"{n}*"))}
    return names - exported | ({"hocsem"} if exported else set())


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("from hocsem import results", "results"),
        ("import hocsem.base.results as b", "results"),
        ("def f():\n    from hocsem.base.results import Results", "results"),
        ("from hocsem import HOCSystem", "hocsem"),
        ("import hocsem", "hocsem"),
        ("from pandas.api import types", "pandas"),
    ],
)
def test_every_spelling_of_an_import_is_seen(line, name):
    assert imported(ast.parse(line)) == {name}


def test_every_folder_is_described_and_installed():
    folders = [path.parent.relative_to(PACKAGE) for path in PACKAGE.glob("*/**/__init__.py")]
    assert {folder.parts[0] for folder in folders} == set(STAGES)
    listed = (ROOT / "setup.cfg").read_text().split()
    assert all(".".join(["hocsem", *folder.parts]) in listed for folder in folders)


@pytest.mark.parametrize("stage", STAGES)
def test_imports_point_only_to_earlier_stages(stage):
    names = set().union(*map(imported, trees(stage)))
    assert not names & {"hocsem", "simulate", *STAGES[STAGES.index(stage) + 1 :]}
    assert stage not in NUMERICAL or "pandas" not in names


@pytest.mark.parametrize("stage", STAGES)
def test_objects_keep_their_members_to_themselves(stage):
    reads = {
        (ast.unparse(node.value), node.attr)
        for tree in trees(stage)
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load)
    }
    private = {read for read in reads if re.match("_[a-z]", read[1])}
    allowed = {("results", "_checks")}  # in checks_of
    assert {read for read in private if read[0] not in ("self", "cls")} <= allowed
    assert stage == "first_stage" or not {name for _, name in reads} & {"basis", "to_basis"}
