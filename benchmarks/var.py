"""Coverage of 90% bootstrap bands for impulse responses: T = 500, d = 3, horizons 0 to 12."""

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.var_model import ma_rep

import hocsem
from benchmarks import designs
from benchmarks.common import arguments, percent, show, simulate
from benchmarks.inference import DRAWS, seed

TRUTH = ma_rep(designs.LAGS, 12) @ np.linalg.inv(designs.THREE)
VARIANTS = {
    "residual": {},
    "block": {"scheme": "block"},
    "bias-corrected": {"bias_correct": True},
    "simultaneous": {"simultaneous": True},
}


def main() -> None:
    options = arguments(__doc__, list(VARIANTS), 1000)

    def coverage(name: str) -> list[str]:
        def covered(data: pd.DataFrame) -> dict[int, float]:
            responses = hocsem.HOCVAR(data, lags=2).fit(checks=False).irf(12)
            bands = responses.bootstrap(
                DRAWS, alpha=0.1, rng=seed(data), progress=False, **VARIANTS[name]
            )
            inside = (bands.lower <= TRUTH) & (bands.upper >= TRUTH)
            return dict(enumerate(inside.ravel())) | {"path": inside.all(axis=0).mean()}

        draws = simulate(designs.var, covered, options, n=500)
        cells = 100 * draws[list(range(TRUTH.size))].mean().to_numpy(float).reshape(13, -1)
        by_horizon = cells.mean(axis=1)
        spans = [f"{values.min():.1f} to {values.max():.1f}" for values in (by_horizon, cells)]
        return [name, f"{cells.mean():.1f}", *spans, percent(draws["path"])]

    header = ["bands", "mean", "by horizon", "by horizon, response and shock", "whole path"]
    show("Coverage of 90% bands (%)", header, map(coverage, options.only))


if __name__ == "__main__":
    main()
