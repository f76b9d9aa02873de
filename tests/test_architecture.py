"""The shape of the package, as docs/contributing.md describes it."""

import ast
import functools
import graphlib
import re

import pytest

from hocsem.estimation import Estimator
from hocsem.inputs.design import Design
from hocsem.labels.fitted import Fitted
from hocsem.results.model import Model
from hocsem.results.results import Results
from tests.support import ROOT

PACKAGE = ROOT / "hocsem"
STAGES = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/contributing.md").read_text(), re.MULTILINE)
MODELS = {"system", "var", "factor"}


@functools.cache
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
        ("import hocsem.results.results as b", "results"),
        ("def f():\n    from hocsem.results.results import Results", "results"),
        ("from hocsem import HOCSystem", "hocsem"),
        ("import hocsem", "hocsem"),
        ("from pandas.api import types", "pandas"),
    ],
)
def test_every_spelling_of_an_import_is_seen(line, name):
    assert imported(ast.parse(line)) == {name}


def test_every_folder_is_described_and_has_tests():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(STAGES)
    assert all((ROOT / "tests" / stage).is_dir() for stage in STAGES)
    for model in MODELS:
        files = {path.stem for path in (PACKAGE / model).glob("*.py")}
        assert {"model", "fitted", "results"} <= files


def test_the_files_that_the_guide_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs/contributing.md").read_text())
    assert len(named) >= 10
    assert all((PACKAGE / name).exists() or (ROOT / name).exists() for name in named)


@pytest.mark.parametrize("stage", STAGES)
def test_imports_point_only_to_earlier_stages(stage):
    names = set().union(*map(imported, trees(stage)))
    later = {*STAGES[STAGES.index(stage) + 1 :], *MODELS} - {stage}
    assert not names & {"hocsem", "simulate", "comparison", *later}
    assert stage != "core" or "pandas" not in names


def test_no_files_import_each_other():
    def module(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")

    graph = {module(path): path for path in PACKAGE.rglob("*.py")}
    for name, path in dict(graph).items():
        nodes = [
            n for n in ast.parse(path.read_text("utf-8")).body if isinstance(n, ast.ImportFrom)
        ]
        paths = [
            (f"{node.module}.{alias.name}", node.module) for node in nodes for alias in node.names
        ]
        graph[name] = {whole if whole in graph else parent for whole, parent in paths}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph)


def subclasses(*kinds):
    found = [sub for kind in kinds for sub in kind.__subclasses__()]
    return {kind.__name__ for kind in found} | (subclasses(*found) if found else set())


def asks_which_part(tree):
    """The places where code tests the class of a part, or the name of an estimator."""
    parts = subclasses(Estimator, Fitted, Model, Results, Design)
    for node in ast.walk(tree):
        text = ast.unparse(node) if isinstance(node, ast.Call | ast.Compare) else ""
        by_class = re.match(r"(isinstance|issubclass|type)\(", text) and parts & set(
            re.findall(r"\w+", text)
        )
        by_name = isinstance(node, ast.Compare) and re.search(r"estimator\.name\b", text)
        if by_class or by_name:
            yield text


@pytest.mark.parametrize(
    "line",
    ["isinstance(e, Restricted)", "type(f) is FittedVAR", "fit.estimator.name == 'phase'"],
)
def test_each_way_of_asking_is_seen(line):
    assert list(asks_which_part(ast.parse(line))) == [line]


@pytest.mark.parametrize("stage", STAGES)
def test_code_never_asks_which_model_or_estimator_it_has(stage):
    assert not [text for tree in trees(stage) for text in asks_which_part(tree)]


@pytest.mark.parametrize("stage", STAGES)
def test_objects_keep_their_members_to_themselves(stage):
    reads = {
        (ast.unparse(node.value), node.attr)
        for tree in trees(stage)
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load)
    }
    private = {read for read in reads if re.match("_[a-z]", read[1])}
    allowed = {
        ("results", "_checks"),
        ("paths", "_values"),
        ("paths", "_bands"),
    }  # in checks_of, _held_by
    assert {read for read in private if read[0] not in ("self", "cls", "super()")} <= allowed
    assert stage == "estimation" or not {name for _, name in reads} & {"basis", "to_basis"}
