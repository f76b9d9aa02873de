"""Data-generating processes. Unless noted, the errors are uncorrelated and the model holds."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

Rng = np.random.Generator

MARKET = np.array([[1.0, 1.5], [-0.5, 1.0]])
THREE = np.array([[1.0, 0.5, -0.3], [-0.4, 1.0, 0.3], [0.2, -0.5, 1.0]])
LAGS = np.array(
    [
        [[0.5, 0.1, 0.0], [0.2, 0.6, -0.1], [0.0, 0.2, 0.7]],
        [[0.2, 0.0, 0.1], [0.0, 0.1, 0.0], [-0.1, 0.0, 0.1]],
    ]
)


def generator(rng: Rng) -> Rng:
    """The design of a simulation whose estimator draws its own data."""
    return rng


def skewed(rng: Rng, *shape: int) -> np.ndarray:
    """Gamma(1) draws of mean zero and variance one."""
    return rng.exponential(size=shape) - 1


def mix(errors: np.ndarray) -> pd.DataFrame:
    structural, names = (MARKET, ["q", "p"]) if errors.shape[1] == 2 else (THREE, ["a", "b", "c"])
    return pd.DataFrame(errors @ np.linalg.inv(structural).T, columns=names)


def lognormal(n: int, rng: Rng) -> pd.DataFrame:
    return mix(rng.lognormal(0, 1, (n, 2)))


def shared_volatility(n: int, rng: Rng, spread: float = 0.35) -> pd.DataFrame:
    """Both errors are scaled by one lognormal factor: dependent, but with a diagonal tensor."""
    return mix(skewed(rng, n, 2) * rng.lognormal(0, spread, (n, 1)))


def heteroskedastic(n: int, rng: Rng) -> pd.DataFrame:
    """A dummy control doubles both errors in 30% of the rows."""
    x, dummy = rng.normal(size=n), 1.0 * (rng.random(n) < 0.3)
    errors = skewed(rng, n, 2) * (1 + dummy[:, None]) + np.outer(x, [1, -1]) + dummy[:, None]
    return mix(errors).assign(x=x, dummy=dummy)


def three_equations(n: int, rng: Rng) -> pd.DataFrame:
    return mix(skewed(rng, n, 3))


def autoregress(impulses: np.ndarray) -> pd.DataFrame:
    path = np.array(impulses)
    for t in range(2, len(path)):
        path[t] += LAGS[0] @ path[t - 1] + LAGS[1] @ path[t - 2]
    return pd.DataFrame(path[100:], columns=["a", "b", "c"])


def var(n: int, rng: Rng) -> pd.DataFrame:
    """A VAR(2) in three variables, with largest root 0.87."""
    return autoregress(mix(skewed(rng, n + 100, 3)).to_numpy())


def recursive_var(n: int, law: str, rng: Rng) -> pd.DataFrame:
    """The same dynamics, in the causal order a, b, c, with gamma or t(5) shocks."""
    shocks = skewed(rng, n + 100, 3) if law == "gamma" else rng.standard_t(5, (n + 100, 3))
    return autoregress(shocks @ np.linalg.inv(np.tril(THREE)).T)


IMPACTS = {
    "general": np.linalg.inv(THREE),
    "recursive": np.linalg.inv(np.tril(THREE)),
    "long run": (np.eye(3) - LAGS.sum(axis=0)) @ np.linalg.inv(np.tril(THREE)),
}


def unit_shocks(n: int, law: str, rng: Rng) -> np.ndarray:
    """Three shocks of variance one. They are independent, unless they share a volatility."""

    def student(df: float, count: int = 3) -> np.ndarray:
        return rng.standard_t(df, (n, count)) * (1 - 2 / df) ** 0.5

    def volatility() -> np.ndarray:
        return rng.lognormal(-(0.35**2), 0.35, (n, 1))

    return {
        "gamma": lambda: skewed(rng, n, 3),
        "t(5)": lambda: student(5),
        "Laplace": lambda: rng.laplace(size=(n, 3)) / 2**0.5,
        "uniform": lambda: rng.uniform(-1, 1, (n, 3)) * 3**0.5,
        "mixed": lambda: np.c_[
            student(4, 1), (rng.gamma(2, size=n) - 2) / 2**0.5, rng.normal(size=n)
        ],
        "one t(3)": lambda: np.c_[student(3, 1), rng.normal(size=(n, 2))],
        "t(5), shared volatility": lambda: student(5) * volatility(),
        "gamma, shared volatility": lambda: skewed(rng, n, 3) * volatility(),
        "normal, shared volatility": lambda: rng.normal(size=(n, 3)) * volatility(),
    }[law]()


def scaled_shocks(n: int, law: str, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Three shocks (n, 3) and their standard deviations given the past. Most laws are normal.

    The first 100 periods are a run-in, so a break comes half way through the rest.
    """
    normal, scales = rng.normal(size=(n, 3)), np.ones((n, 3))
    if law in ("GARCH", "one GARCH", "shared GARCH"):
        for t in range(1, n):
            news = normal[t - 1] ** 2 if law != "shared GARCH" else np.mean(normal[t - 1] ** 2)
            scales[t] = np.sqrt(0.05 + (0.15 * news + 0.8) * scales[t - 1] ** 2)
        scales[:, 1:] = 1 if law == "one GARCH" else scales[:, 1:]
    elif law in ("stochastic volatility", "shared stochastic volatility"):
        news = rng.normal(size=(n, 1 if law.startswith("shared") else 3))
        scales *= np.exp(lfilter([0.15], [1, -0.95], news, axis=0))
    elif law in ("break", "shared break"):
        scales[(n + 100) // 2 :] = [2, 1, 0.5] if law == "break" else 2
    elif law != "normal":
        return unit_shocks(n, law, rng), scales
    return normal * scales, scales


class Volatile(NamedTuple):
    """A VAR's data, and the impacts of shocks with the sample period's standard deviation."""

    data: pd.DataFrame
    impact: np.ndarray


def volatile(n: int, law: str, rng: Rng, turn: float = 0.0, scheme: str = "general") -> Volatile:
    """The VAR(2) with `scaled_shocks`. At mid-sample the first two impacts `turn`, in degrees."""
    shocks, scales = scaled_shocks(n + 100, law, rng)
    cos, sin, later = np.cos(np.radians(turn)), np.sin(np.radians(turn)), slice(100 + n // 2, None)
    shocks[later, :2] = shocks[later, :2] @ [[cos, sin], [-sin, cos]]
    impact = IMPACTS[scheme] * np.sqrt((scales[102:] ** 2).mean(axis=0))
    return Volatile(autoregress(shocks @ IMPACTS[scheme].T), impact)


def volume(n: int, rng: Rng) -> np.ndarray:
    """A heavy-tailed return, and a volume that rises with its size but not with its sign."""
    returns = rng.standard_t(4, n)
    return np.c_[returns, 0.3 * np.abs(returns) + rng.normal(size=n)]


def macro(n: int, law: str, rng: Rng, scheme: str = "general", leak: float = 0.0) -> pd.DataFrame:
    """The same dynamics with `unit_shocks`, whose impacts follow `scheme`.

    ``proxy`` is half the last shock plus `leak` times the first, under normal noise. It starts a
    third of the way in.
    """
    shocks = unit_shocks(n + 100, law, rng)
    proxy = shocks[100:] @ [leak, 0, 0.5] + rng.normal(size=n)
    proxy[: n // 3] = np.nan
    return autoregress(shocks @ IMPACTS[scheme].T).assign(proxy=proxy)


def clustered(n: int, rng: Rng) -> pd.DataFrame:
    """Clusters of ten rows share 70% of each error's variance."""
    group = np.arange(n) // 10
    errors = 0.7**0.5 * skewed(rng, group[-1] + 1, 2)[group] + 0.3**0.5 * skewed(rng, n, 2)
    return mix(errors).assign(group=group)


def autocorrelated(n: int, rng: Rng) -> pd.DataFrame:
    """Each error is an AR(1) with coefficient 0.7."""
    return mix(lfilter([1], [1, -0.7], skewed(rng, n + 100, 2), axis=0)[100:])


def fading_skewness(n: int, skewness: float, rng: Rng) -> pd.DataFrame:
    """The supply error, which identifies the demand slope, has the given skewness."""
    demand = skewed(rng, n)
    supply = rng.gamma(4 / skewness**2, size=n) * skewness / 2 if skewness else rng.normal(size=n)
    return mix(np.column_stack([demand, supply]))


def symmetric(n: int, d: int, law: str, rng: Rng) -> pd.DataFrame:
    laws = {"normal": rng.normal, "uniform": rng.uniform, "Laplace": rng.laplace}
    return mix(rng.standard_t(5, (n, d)) if law == "t(5)" else laws[law](size=(n, d)))


def correlated(n: int, law: str, rng: Rng) -> pd.DataFrame:
    """Two gamma or Laplace errors that share a normal effect."""
    own = skewed(rng, n, 2) if law == "gamma" else rng.laplace(size=(n, 2))
    return mix(own + 0.5 * rng.normal(size=(n, 1)))


def one_normal(n: int, d: int, rng: Rng) -> pd.DataFrame:
    return mix(np.column_stack([skewed(rng, n, d - 1), rng.normal(size=n)]))


def omitted_variable(n: int, skewed_share: float, rng: Rng) -> pd.DataFrame:
    """An omitted variable of variance 0.5 enters all three errors; part of it is skewed."""
    omitted = skewed_share**0.5 * skewed(rng, n) + (1 - skewed_share) ** 0.5 * rng.normal(size=n)
    return mix(skewed(rng, n, 3) + 0.5**0.5 * np.outer(omitted, [1, -1, 1]))


def variance_in_regressor(n: int, rng: Rng) -> pd.DataFrame:
    """y = x + (1 + x) e / 2. There is no endogeneity, yet the estimate tends to 0.74."""
    x = rng.exponential(size=n)
    return pd.DataFrame({"y": x + (1 + x) * skewed(rng, n) / 2, "x": x})


def skewed_confounder(n: int, rng: Rng) -> pd.DataFrame:
    """The paper's design at k = 0.5, with its largest common effect exponential, not t(7)."""
    heavy = rng.standard_t(10, n) * 0.8**0.5
    common = np.column_stack([rng.normal(size=n), heavy, skewed(rng, n)]) @ [
        [0.5, -1],
        [-1, 1],
        [1.5, -1],
    ]
    noise = rng.multivariate_normal([0, 0], [[1, -0.45], [-0.45, 0.25]], n)
    return mix(skewed(rng, n, 2) + (0.5 / 3) ** 0.5 * common) + 0.5**0.5 * noise


def contaminate(data: np.ndarray, rng: Rng, share: float = 0.004, size: float = 8) -> np.ndarray:
    """Add normal errors of `size` standard deviations to every variable in some rows."""
    data, count = np.array(data), round(share * len(data))
    rows = rng.choice(len(data), count, replace=False)
    data[rows] += size * data.std(axis=0) * rng.normal(size=(count, data.shape[1]))
    return data


def shared_scale(n: int, law: str, rng: Rng, d: int = 3) -> pd.DataFrame:
    """Normal shocks times one scale, which identify nothing."""
    if law == "t(6)":
        return mix(rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(6, (n, 1))))
    return mix(rng.normal(size=(n, d)) * np.where(np.arange(n) < n // 3, 3, 1)[:, None])


def factors(n: int, shape: tuple[int, int], rng: Rng) -> pd.DataFrame:
    """Gamma(1) factors with normal loadings, under correlated normal noise of variance 0.5."""
    size, rank = shape
    noise = rng.normal(size=(n, size)) @ rng.normal(size=(size, size)) * (0.5 / size) ** 0.5
    return pd.DataFrame(skewed(rng, n, rank) @ rng.normal(size=(rank, size)) + noise)


class System(NamedTuple):
    data: np.ndarray
    structural: np.ndarray


def random_system(
    d: int, n: int, k: float, rng: Rng, recursive: bool = False, law: str = "gamma"
) -> System:
    """A random Lambda of condition below 8, and three normal common effects of total scale k.

    Off-diagonal entries are N(0, 0.35^2 * 3 / d), and the common effects load as N(0, k / 3).
    """
    while True:
        structural = rng.normal(size=(d, d)) * 0.35 * (3 / d) ** 0.5
        structural = np.tril(structural) if recursive else structural
        np.fill_diagonal(structural, 1)
        if np.linalg.cond(structural) < 8:
            break
    own = skewed(rng, n, d) if law == "gamma" else rng.laplace(size=(n, d)) / 2**0.5
    errors = own + (k / 3) ** 0.5 * rng.normal(size=(n, 3)) @ rng.normal(size=(3, d))
    return System(errors @ np.linalg.inv(structural).T, structural)


def instrumented(n: int, law: str, rng: Rng, leak: float = 0.0) -> pd.DataFrame:
    """A market whose errors share a normal effect. `cost` shifts supply and `income` demand.

    Each instrument has a quarter of an error's own variance. `leak` is the effect of `cost` on
    demand, which makes it an invalid instrument.
    """
    own = skewed(rng, n, 2) if law == "gamma" else rng.normal(size=(n, 2))
    cost, income = rng.normal(size=(2, n))
    shifts = np.column_stack([0.5 * income + leak * cost, 0.5 * cost])
    errors = own + 0.5 * rng.normal(size=(n, 1))
    return mix(errors + shifts).assign(cost=cost, income=income)


def panel(units: int, rows: int, rng: Rng, periods: int | None = None) -> pd.DataFrame:
    """A market with skewed unit and period effects, and a control that moves with them."""
    periods, (unit, age) = periods or rows, np.divmod(np.arange(units * rows), rows)
    period = (rng.integers(periods, size=units)[unit] + age) % periods
    effects = 2 * skewed(rng, units, 2)[unit] + skewed(rng, periods, 2)[period]
    x = effects[:, 0] + rng.normal(size=len(unit))
    errors = skewed(rng, len(unit), 2) + 0.5 * rng.normal(size=(len(unit), 1))
    return mix(errors + effects + np.outer(x, [1, -1])).assign(x=x, unit=unit, period=period)


def workers_and_firms(workers: int, firms: int, movers: float, rng: Rng) -> pd.DataFrame:
    """Ten rows a worker. The share `movers` of the workers change firm once, at random."""
    worker, year = np.divmod(np.arange(workers * 10), 10)
    first, second = rng.integers(firms, size=(2, workers))
    leaves = np.where(rng.random(workers) < movers, rng.integers(1, 10, workers), 10)
    firm = np.where(year < leaves[worker], first[worker], second[worker])
    effects = 2 * skewed(rng, workers, 2)[worker] + skewed(rng, firms, 2)[firm]
    x = effects[:, 0] + rng.normal(size=len(worker))
    errors = skewed(rng, len(worker), 2) + 0.5 * rng.normal(size=(len(worker), 1))
    return mix(errors + effects + np.outer(x, [1, -1])).assign(x=x, worker=worker, firm=firm)


def stratified(n: int, rng: Rng) -> pd.DataFrame:
    """Rows whose two errors have the same sign are kept a third as often, and weigh three times."""
    errors = skewed(rng, 3 * n, 2)
    weight = np.where(errors.prod(axis=1) > 0, 3.0, 1.0)
    kept = np.flatnonzero(rng.random(3 * n) < 1 / weight)[:n]
    return mix(errors[kept]).assign(w=weight[kept])
