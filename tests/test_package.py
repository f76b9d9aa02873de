"""The examples that users copy, and what installing and importing give them."""

import contextlib
import importlib
import re
import subprocess
import sys

import pytest

import hocsem
from benchmarks.paper_tables import wald_statistics
from hocsem.__main__ import main
from tests.support import ROOT

PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]


def shows(shown, printed):
    """Whether the lines are the same and in order, where a line "..." stands for any lines."""
    lines = shown.strip("\n").splitlines()
    pattern = "".join(r"(?:.*\n)*" if line == "..." else re.escape(line) + "\n" for line in lines)
    text = "\n".join(map(str.rstrip, printed.splitlines())).strip("\n")
    return bool(re.fullmatch(pattern, text + "\n"))


@pytest.mark.parametrize(
    ("shown", "same"),
    [
        ("a\nb\nc\n", True),
        ("...\nb\n...\n", True),
        ("a\n...\nb\nc\n", True),
        ("b\na\nc\n", False),
        ("a\nc\n", False),
        ("a\nb\n", False),
        ("...\nc\n...\na\n", False),
    ],
)
def test_output_is_compared_in_order(shown, same):
    assert shows(shown, "a \nb\nc\n") == same


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::UserWarning")
def test_examples_run_without_warnings_and_print_what_is_shown(page, capsys):
    names, printed = {}, ""
    if ".plot(" in re.sub("#.*|`[^`\n]+`", "", page.read_text()):
        pytest.importorskip("matplotlib")
    for language, block in re.findall(r"```(python|text)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            weak = pytest.warns(hocsem.WeakIdentificationWarning)
            with weak if "# warns" in block else contextlib.nullcontext():
                exec(block, names)
            printed = capsys.readouterr().out
        else:
            assert shows(block, printed), f"The page shows\n{block}\nbut the code prints\n{printed}"
    assert names["hocsem"] is hocsem


def test_the_manual_has_no_code_that_these_tests_do_not_run():
    """`.ci/run` runs the shell commands, which install the package."""
    pages = (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    kinds = {kind for page in pages for kind in re.findall(r"^```(\S+)", page.read_text(), re.M)}
    assert kinds <= {"python", "text", "sh", "{toctree}", "{include}"}


def test_the_citation_names_this_version():
    assert f"version: {hocsem.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_command_prints_the_three_estimates(capsys):
    main()
    found = re.search(
        r"educ +(0.0747) +(0.1315) +(0.0985)\n +(\S+) +(\S+) +(\S+)\n", capsys.readouterr().out
    )
    row = "| {0} {3} | {1} {4} | **{2}** {5} |".format(*found.groups())
    assert row in (ROOT / "README.md").read_text()


def test_the_shipped_data():
    assert {name: hocsem.datasets.load(name).shape for name in hocsem.datasets.names()} == {
        "card": (3010, 34),
        "fish": (97, 20),
        "airfare": (4596, 14),
    }


def test_importing_loads_no_optional_package():
    code = (
        "import sys, hocsem; print({'matplotlib', 'joblib', 'tqdm', 'sklearn', 'dask'} & "
        "set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.strip() == "set()", run.stderr


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("benchmarks/[a-z]*.py")))
def test_benchmarks_find_the_private_names_that_they_import(name):
    try:
        module = importlib.import_module(f"benchmarks.{name}")
    except ModuleNotFoundError as error:
        if error.name.startswith(("hocsem", "benchmarks")):
            raise
        pytest.skip(f"needs {error.name}")
    assert module.__doc__


@pytest.mark.parametrize("k", [0, 0.3])
def test_the_benchmarks_own_version_of_the_papers_test_agrees_with_ours(k):
    data = hocsem.simulate.supply_demand(750, k)
    ours = hocsem.HOCSystem(data).fit(checks=False).test_overid(method="paper").statistic
    assert wald_statistics(data)["full derivative"] == pytest.approx(ours, rel=1e-5)
