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


def skewed(rng: Rng, *shape: int) -> np.ndarray:
    """Gamma(1) draws of mean zero and variance one."""
    return rng.exponential(size=shape) - 1


def mix(errors: np.ndarray) -> pd.DataFrame:
    structural, names = (MARKET, ["q", "p"]) if errors.shape[1] == 2 else (THREE, ["a", "b", "c"])
    return pd.DataFrame(errors @ np.linalg.inv(structural).T, columns=names)


def lognormal(n: int, rng: Rng) -> pd.DataFrame:
    return mix(rng.lognormal(0, 1, (n, 2)))


def shared_volatility(n: int, rng: Rng) -> pd.DataFrame:
    """Both errors are scaled by one lognormal factor: dependent, but with a diagonal tensor."""
    return mix(skewed(rng, n, 2) * rng.lognormal(0, 0.35, (n, 1)))


def heteroskedastic(n: int, rng: Rng) -> pd.DataFrame:
    """A dummy control doubles both errors in 30% of the rows."""
    x, dummy = rng.normal(size=n), 1.0 * (rng.random(n) < 0.3)
    errors = skewed(rng, n, 2) * (1 + dummy[:, None]) + np.outer(x, [1, -1]) + dummy[:, None]
    return mix(errors).assign(x=x, dummy=dummy)


def three_equations(n: int, rng: Rng) -> pd.DataFrame:
    return mix(skewed(rng, n, 3))


def var(n: int, rng: Rng) -> pd.DataFrame:
    """A VAR(2) in three variables, with largest root 0.87."""
    path = mix(skewed(rng, n + 100, 3)).to_numpy(copy=True)
    for t in range(2, len(path)):
        path[t] += LAGS[0] @ path[t - 1] + LAGS[1] @ path[t - 2]
    return pd.DataFrame(path[100:], columns=["a", "b", "c"])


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


def one_normal(n: int, d: int, rng: Rng) -> pd.DataFrame:
    return mix(np.column_stack([skewed(rng, n, d - 1), rng.normal(size=n)]))


def omitted_variable(n: int, skewed_share: float, rng: Rng) -> pd.DataFrame:
    """An omitted variable of variance 0.5 enters all three errors; part of it is skewed."""
    omitted = skewed_share**0.5 * skewed(rng, n) + (1 - skewed_share) ** 0.5 * rng.normal(size=n)
    return mix(skewed(rng, n, 3) + 0.5**0.5 * np.outer(omitted, [1, -1, 1]))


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
