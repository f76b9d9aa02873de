"""Time Gertler and Karadi's VAR(12) in this checkout and in another, in turns and on one thread.

git worktree add ../release 37fb6d3
python -m benchmarks.against_release ../release gertler_karadi.csv
"""

import argparse
import os
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.common import show
from benchmarks.speed import row

PROGRAM = """
import sys, time, warnings
import hocsem, pandas as pd
warnings.simplefilter("ignore")
data = pd.read_csv(sys.argv[1])
model = hocsem.HOCVAR.from_formula("logcpi + logip + gs1 + ebp ~ 1", data, lags=12)
start = time.perf_counter()
res = model.fit(order=(3, 4), cov_type="auto")
{}
print(time.perf_counter() - start)
"""
WORKS = {
    "summary": "res.summary()",
    "999 calibrated bands": "res.irf(48).bootstrap(999, calibrate=True)",
    "sensitivity": "res.sensitivity('ebp', 'gs1')",
}


def seconds(checkout: Path, work: str, data: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", PROGRAM.format(work), str(data.resolve())]
    return float(subprocess.check_output(command, cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the other checkout")
    parser.add_argument("data", type=Path, help="gertler_karadi.csv")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    checkouts = Path(__file__).parents[1], options.release.resolve()

    def paired(name: str) -> list[str]:
        rounds = [
            [seconds(checkout, WORKS[name], options.data) for checkout in checkouts]
            for _ in range(options.rounds)
        ]
        ours, theirs = map(statistics.median, zip(*rounds, strict=True))
        return row(name, ours, "the other", theirs, 0.5)

    show("With the fit", ["work", "time", "yardstick", "ratio", "target"], map(paired, WORKS))


if __name__ == "__main__":
    main()
