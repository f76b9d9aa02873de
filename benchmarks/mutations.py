"""Put one plausible error at a time into a copy of the package, and see if the tests notice."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import show

ROOT = Path(__file__).parents[1]

# By file: the right text, the wrong text, and the tests to try first.
ERRORS = {
    "estimation/variance/dependence.py": [
        ("wald / (1 + wald / units)", "wald", "checks"),
        ("g / (g - 1) for g", "1 for g", "estimation/test_variance.py"),
        ("(self.maxlags + 1) ** -0.5", "self.maxlags**-0.5", "estimation/test_variance.py"),
        ("ways[0] + ways[1] - ways[2]", "ways[0] + ways[1]", "estimation"),
        ("else self.n_groups - 1", "else self.n_groups", "inference"),
    ],
    "estimation/variance/moments.py": [
        ("through = -direct @", "through = direct @", "estimation/test_variance.py"),
        ("through = -np.einsum", "through = np.einsum", "estimation/test_contract.py"),
    ],
    "estimation/estimators/eigen.py": [
        ("+= h * (h - 1) * place", "+= h * place", "estimation/test_variance.py"),
        ("gap, -left * right)", "gap, left * right)", "estimation/test_variance.py"),
    ],
    "estimation/estimators/least_squares.py": [
        ("- (term.order - 1) * turned", "- term.order * turned", "estimation/test_variance.py"),
    ],
    "estimation/estimators/likelihood.py": [
        ("hessian += np.einsum", "hessian -= np.einsum", "estimation/test_likelihood.py"),
        ("1.5 * share /", "0.5 * share /", "estimation/test_likelihood.py"),
    ],
    "estimation/estimators/laws.py": [
        ("1 + 2 * a * shocks", "1 + a * shocks", "estimation/test_likelihood.py"),
    ],
    "estimation/first_stage/leave_one_out.py": [
        ("stage.coef - _outer", "stage.coef + _outer", "inference/test_jackknife.py"),
    ],
    "estimation/first_stage/stage.py": [
        (
            "self.nobs - self.controls.df",
            "self.nobs - self.controls.count",
            "system/test_panels.py",
        ),
    ],
    "inference/uncertainty.py": [
        ("cov = (nobs - 1) *", "cov = nobs *", "inference/test_jackknife.py"),
        ("spare = df_denom - df + 1", "spare = df_denom - df", "inference"),
        ("[1 - alpha / 2, alpha / 2]", "[alpha / 2, 1 - alpha / 2]", "inference"),
    ],
    "inference/bootstrap.py": [
        ("(1 + (draws >= observed)", "(0 + (draws >= observed)", "inference"),
        ('method="weibull"', 'method="linear"', "inference"),
    ],
    "inference/schemes.py": [
        ("nobs - block_size + 1, size", "nobs - block_size, size", "inference"),
    ],
    "results/robust_set.py": [
        ("sum(order - 1 for order", "sum(order for order", "results/test_robust_set.py"),
    ],
    "checks/overidentification.py": [
        ("= -information[:, i] *", "= information[:, i] *", "checks"),
    ],
    "checks/specification.py": [
        ("wald[0] / (1 + 2 * np.mean(1 / effective))", "wald[0]", "checks"),
    ],
    "checks/rank.py": [
        ("response, 8) / 4", "response, 8) / 2", "checks"),
        ("(len(entry) > 3)", "(len(entry) > 4)", "checks"),
    ],
    "checks/likelihood_identification.py": [
        ("[1, 1, 1, 3]", "[1, 1, 3, 1]", "checks"),
    ],
    "checks/diagonality.py": [
        ("len(orders) + size - 1", "len(orders) + size", "checks"),
    ],
    "checks/instruments.py": [
        ("np.minimum(leverage, 1) @", "0 * leverage @", "system/test_instruments.py"),
    ],
    "checks/influence.py": [
        (
            "TOGETHER if len(units) > 1 else ALONE",
            "ALONE if len(units) > 1 else TOGETHER",
            "checks",
        ),
    ],
}


def _fails(copy: Path, tests: str) -> bool:
    command = [sys.executable, "-m", "pytest", "-xq", tests]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode == 1


def caught(copy: Path, name: str, right: str, wrong: str, first: str) -> str:
    """By the tests named `first`, by those of the file's own folder, or by neither."""
    path = copy / "hocsem" / name
    source = path.read_text()
    assert source.count(right) == 1, (name, right)
    path.write_text(source.replace(right, wrong))
    try:
        tried = dict.fromkeys([first, name.partition("/")[0]])
        return next((tests for tests in tried if _fails(copy, f"tests/{tests}")), "NOT CAUGHT")
    finally:
        path.write_text(source)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__"))
        errors = [(name, *error) for name, own in ERRORS.items() for error in own]
        rows = ([error[0], f"`{error[2]}`", caught(copy, *error)] for error in errors)
        show("One-line errors", ["file", "error", "caught by"], rows)


if __name__ == "__main__":
    main()
