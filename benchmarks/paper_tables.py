"""Regenerate Tables 1 to 3 of Jiang (2025) and set them beside the printed ones.

Each cell reads: ours (Monte Carlo standard error) / printed. A cell is in bold if the two differ
by more than three standard errors of their difference, taking the paper's error to equal ours.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

import hocsem
from benchmarks.common import arguments, fastica, show, simulate
from hocsem.simulate import supply_demand

SLOPE = 1.5
NOISE = (0, 0.1, 0.2, 0.3, 0.4, 0.5)
WAYS = ("full derivative", "mean known")  # of taking the variance in Table 3
METHODS = ("M1", "FastICA", "IV-1", "IV-2")
# The paper does not give Table 3's count; this is that of its other table on inference.
REPS = {"table1": 10_000, "table2": 5000, "table3": 5000}

TABLE_1 = {
    500: [
        (0.0113, 0.0112, 0.00618, 0.0215),
        (0.0152, 0.0615, 0.00705, 0.0245),
        (0.0207, 0.204, 0.00791, 0.0275),
        (0.0281, 0.430, 0.00877, 0.0305),
        (0.0385, 0.686, 0.00963, 0.0335),
        (0.0524, 0.916, 0.0105, 0.0366),
    ],
    3000: [
        (0.00197, 0.00167, 0.00101, 0.00342),
        (0.00253, 0.0308, 0.00115, 0.00389),
        (0.00329, 0.140, 0.00129, 0.00437),
        (0.00430, 0.409, 0.00143, 0.00484),
        (0.00563, 0.806, 0.00157, 0.00531),
        (0.00732, 1.22, 0.00171, 0.00578),
    ],
    5000: [
        (0.00123, 0.000931, 0.000623, 0.00205),
        (0.00156, 0.0287, 0.000702, 0.00235),
        (0.00201, 0.132, 0.000784, 0.00264),
        (0.00261, 0.402, 0.000866, 0.00293),
        (0.00339, 0.815, 0.000948, 0.00322),
        (0.00439, 1.25, 0.00103, 0.00350),
    ],
}
TABLE_2 = {"jackknife": (94.3, 95.3, 95.5), "delta": (90.7, 94.4, 94.3)}
TABLE_3 = {
    500: (10.4, 16.1, 44.2, 61.5, 68.3, 69.1),
    750: (8.7, 24.3, 65.4, 84.0, 90.5, 91.7),
    1000: (8.3, 34.6, 81.3, 94.4, 97.3, 98.0),
    5000: (6.0, 98.5, 100, 100, 100, 100),
}


def cell(values: pd.Series, printed: float, spec: str, rounding: float = 0) -> str:
    values = values.dropna().astype(float)
    mean, error = values.mean(), values.sem()
    text = f"{mean:{spec}} ({error:{spec.replace('3g', '2g')}}) / {printed:{spec}}"
    return f"**{text}**" if abs(mean - printed) > 3 * 2**0.5 * error + rounding else text


def demand_slope(rows: np.ndarray) -> float:
    """Label by signs: demand is the row whose entries agree in sign. NaN if that is not one row."""
    slopes = rows[:, 1] / rows[:, 0]
    return float(slopes.max()) if slopes.min() < 0 < slopes.max() else np.nan


def _eigen(data: pd.DataFrame) -> float:
    return demand_slope(
        hocsem.HOCSystem(data[["q", "p"]]).fit(checks=False, method="eigen").eigenvectors
    )


def _peers(data: pd.DataFrame) -> dict[str, float]:
    values = data.to_numpy()
    q, p, *instruments = (values - values.mean(axis=0)).T
    slopes = [
        demand_slope(fastica(values[:, :2], skew=True)),
        *(-(z @ q) / (z @ p) for z in instruments),
    ]
    return dict(zip(METHODS[1:], slopes, strict=True))


def table1(options: argparse.Namespace) -> None:
    squares, cells = {}, [(n, k) for n in TABLE_1 for k in NOISE]

    def rows() -> Iterator[list[object]]:
        for n, k in cells:
            draws = simulate(
                supply_demand, {"M1": _eigen, "peers": _peers}, options, n=n, k=k, instruments=True
            )
            slopes = draws.rename(columns={"value": "M1"}).groupby("rep")[list(METHODS)].first()
            squares[n, k] = (slopes - SLOPE) ** 2
            printed = zip(METHODS, TABLE_1[n][NOISE.index(k)], strict=True)
            yield [n, k, *(cell(squares[n, k][name], value, ".3g") for name, value in printed)]

    show("Table 1: mean squared error", ["n", "k", *METHODS], rows())
    medians = (
        [
            *key,
            *(f"{squares[key][name].median():.3g}" for name in METHODS),
            *squares[key][list(METHODS[:2])].isna().sum(),
        ]
        for key in cells
    )
    show(
        "Table 1: median squared error",
        ["n", "k", *METHODS, "M1 unlabelled", "FastICA unlabelled"],
        medians,
    )


def _covers(data: pd.DataFrame) -> dict[str, float]:
    model, covered = hocsem.HOCSystem(data), {}
    for kind in TABLE_2:
        result = model.fit(checks=False, method="eigen", cov_type=kind).label(
            signs=[[1, 1], [-1, 1]]
        )
        lower, upper = result.conf_int().loc["q", "p"]
        covered[kind] = 100 * (lower <= -SLOPE <= upper)
    return covered


def table2(options: argparse.Namespace) -> None:
    draws = [simulate(supply_demand, _covers, options, n=n, k=0.5) for n in TABLE_1]
    rows = [
        [
            kind,
            *(
                cell(own[kind], value, ".1f", 0.05)
                for own, value in zip(draws, printed, strict=True)
            ),
        ]
        for kind, printed in TABLE_2.items()
    ]
    rows.append(
        ["draws without a labelled fit", *(str((own["error"] != "").sum()) for own in draws)]
    )
    show("Table 2: coverage (%), k = 0.5", ["", *(f"n = {n}" for n in TABLE_1)], rows)


POWERS = np.array([(a, total - a) for total in (1, 2, 3) for a in range(total, -1, -1)])


def _error_covariance(moments: np.ndarray) -> np.ndarray:
    """The paper's statistic, from (..., 9) means of the `POWERS` of two variables.

    It is the covariance of the errors that unit-length rows of Lambda give.
    """
    x, y, xx, xy, yy, xxx, xxy, xyy, yyy = np.moveaxis(moments, -1, 0)
    xx, xy, yy = xx - x * x, xy - x * y, yy - y * y
    xxx, yyy = xxx - 3 * x * xx - x**3, yyy - 3 * y * yy - y**3
    xxy, xyy = xxy - y * xx - 2 * x * xy - x * x * y, xyy - x * yy - 2 * y * xy - x * y * y
    cov, first, second = (
        np.moveaxis([[a, b], [b, c]], (0, 1), (-2, -1))
        for a, b, c in ((xx, xy, yy), (xxx, xxy, xyy), (xxy, xyy, yyy))
    )
    # With two variables, any two slices of the tensor have the same eigenvectors.
    values, vectors = np.linalg.eig(np.linalg.solve(first + second, first))
    rows = np.swapaxes(vectors.real, -1, -2)
    rows = rows * np.sign(rows[..., :1])
    covariance = np.einsum("...d,...de,...e->...", rows[..., 0, :], cov, rows[..., 1, :])
    return np.where(np.isreal(values).all(axis=-1), covariance, np.nan)


def wald_statistics(data: pd.DataFrame) -> dict[str, float]:
    """The paper's test with the delta variance taken in two ways, by numerical derivatives.

    "Full derivative" is what ``test_overid(method="paper")`` gives. "Mean known" centres the data,
    and leaves out the influence of the two first moments.
    """
    x, y = (data - data.mean()).to_numpy().T
    of_x, of_y = ([np.ones_like(v), v, v * v, v * v * v] for v in (x, y))
    terms = np.array([of_x[a] * of_y[b] for a, b in POWERS])
    steps = 1e-6 * np.vstack([np.zeros(9), np.eye(9), -np.eye(9)])
    values = _error_covariance(terms.mean(axis=1) + steps)
    gradient, cov = (values[1:10] - values[10:]) / 2e-6, np.cov(terms, ddof=0) / len(x)
    variances = gradient @ cov @ gradient, gradient[2:] @ cov[2:, 2:] @ gradient[2:]
    return {way: values[0] ** 2 / variance for way, variance in zip(WAYS, variances, strict=True)}


def table3(options: argparse.Namespace) -> None:
    draws = {n: simulate(supply_demand, wald_statistics, options, n=n, k=NOISE) for n in TABLE_3}

    def cells(way: str, n: int) -> Iterator[str]:
        for k, printed in zip(NOISE, TABLE_3[n], strict=True):
            statistics = draws[n].loc[draws[n]["k"] == k, way]
            yield cell(100 * (statistics > stats.chi2.isf(0.05, 1)), printed, ".1f", 0.05)

    for way in WAYS:
        header = ["n", *(f"k = {k}" for k in NOISE)]
        show(f"Table 3, {way}: rejections (%)", header, ([n, *cells(way, n)] for n in TABLE_3))


def main() -> None:
    options = arguments(__doc__, list(REPS), None)
    for name in options.only:
        own = argparse.Namespace(reps=options.reps or REPS[name], jobs=options.jobs)
        {"table1": table1, "table2": table2, "table3": table3}[name](own)


if __name__ == "__main__":
    main()
