"""The examples that users copy, and the shape of the package."""

import ast
import doctest
import re
import subprocess
import sys

import pytest

import hocsem
from hocsem.__main__ import main
from tests.support import ROOT

PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]
STAGES = ["core", "storage", "inputs", "resampling", "inference", "report", "results", "models"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::UserWarning")
def test_examples_run_without_warnings(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert names["hocsem"] is hocsem


@pytest.mark.parametrize("module", [hocsem.simulate, sys.modules[hocsem.HOCSystem.__module__]])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted > outcome.failed == 0


def test_the_command_prints_the_three_estimates(capsys):
    main()
    assert re.search(r"educ +0.0747 +0.1315 +0.0985\n", capsys.readouterr().out)


def test_the_shipped_data():
    assert {name: hocsem.datasets.load(name).shape for name in hocsem.datasets.names()} == {
        "card": (3010, 34),
        "fish": (97, 20),
    }


def test_importing_loads_no_optional_package():
    code = (
        "import sys, hocsem; print({'matplotlib', 'joblib', 'tqdm', 'sklearn'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.strip() == "set()", run.stderr


@pytest.mark.parametrize("stage", STAGES)
def test_imports_point_only_to_earlier_stages(stage):
    imported = set()
    for path in (ROOT / "hocsem" / stage).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [a.name for a in node.names]
                )
                imported |= {name.removeprefix("hocsem.").partition(".")[0] for name in names}
    assert "numpy" in imported or stage == "models"
    assert not imported & set(STAGES[STAGES.index(stage) + 1 :])
    assert stage not in ("core", "inference") or "pandas" not in imported
