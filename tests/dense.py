"""Statistics from their definitions, in plain NumPy, with nothing taken from hocsem.

A statistic is a function of the rows' weights, which sum to one. Its influence (p, n) is its
numerical derivative in them, scaled so that ``influence @ influence.T`` is its covariance.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from tests.support import IMPACT, mixed

N = 160
GROUPS = np.random.default_rng(0).permutation(N) % 45
DEPENDENCE = {
    "rows": {"cov_type": "delta"},
    "clusters": {"cov_type": "delta", "cov_kwds": {"groups": GROUPS}},
    "lags": {"cov_type": "delta", "cov_kwds": {"maxlags": 2}},
}
any_dependence = pytest.mark.parametrize("kind", DEPENDENCE)


def lopsided(rng, n):
    """Two-point errors with a little noise, which identify well in few rows."""
    return 2.5 * (rng.random(n) < 0.15) + 0.3 * rng.normal(size=n)


def normal(rng, n):
    return rng.normal(size=n)


class Sample:
    """Left-hand variables (n, d) and controls (n, k), to which an intercept is added."""

    def __init__(self, endog, exog):
        self.data, self.n = (endog, exog), len(endog)
        self.y, self.x = np.asarray(endog).T, np.vstack([np.ones(self.n), np.asarray(exog).T])
        self.equal = np.full(self.n, 1 / self.n)

    @classmethod
    def of(cls, *laws, seed=0, mixing=IMPACT):
        """One error for each law. Their spread follows the control, so the first stage counts."""
        rng, size = np.random.default_rng(seed), len(laws)
        x = rng.normal(size=(N, 1))
        errors = np.column_stack([law(rng, N) for law in laws]) * (1 + 0.2 * (x > 0))
        return cls(mixed(errors + x, mixing[:size, :size]), pd.DataFrame(x, columns=["x"]))

    def coef(self, w):
        return np.linalg.solve(self.x * w @ self.x.T, self.x * w @ self.y.T).T

    def resid(self, w=None):
        return self.y - self.coef(self.equal if w is None else w) @ self.x

    def standardised(self, rows):
        return np.asarray(rows) / (np.asarray(rows) @ self.resid()).std(axis=1)[:, None]

    def linearised(self, statistic):
        """The value and the influence of ``statistic(w)``."""
        slopes = jacobian(lambda v: statistic(v / v.sum()), np.ones(self.n), 1e-3)
        return np.ravel(statistic(self.equal)), slopes

    def moments(self, function, forms):
        """The same for ``function(errors, w)``, where the errors are fixed `forms` of residuals."""
        return self.linearised(lambda w: function(forms @ self.resid(w), w))


def jacobian(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.array([np.ravel(function(at + m) - function(at - m)) for m in moves]).T / (2 * step)


def cumulant(errors, w, order):
    """The tensor of order 2, 3 or 4, for errors whose weighted mean is zero."""
    if order == 2:
        return errors * w @ errors.T
    products = errors[:, None] * errors * w
    if order == 3:
        return products @ errors.T
    pairs = np.multiply.outer(*[products.sum(axis=-1)] * 2)
    fourth = np.tensordot(products, errors[:, None] * errors, (-1, -1))
    return fourth - pairs - pairs.transpose(0, 2, 1, 3) - pairs.transpose(0, 3, 2, 1)


def entries(size, orders):
    return [e for h in orders for e in itertools.combinations_with_replacement(range(size), h)]


def cumulants(wanted):
    """The function of errors and weights that gives the `wanted` entries."""

    def values(errors, w):
        tensors = {h: cumulant(errors, w, h) for h in set(map(len, wanted))}
        return np.array([tensors[len(entry)][entry] for entry in wanted])

    return values


def two_equations(sample, near, w):
    """The Lambda, with a unit diagonal and the order of `near`, that makes cross-skewness zero."""
    third = cumulant(np.asarray(near) @ sample.resid(w), w, 3)
    vectors = np.linalg.eig(np.linalg.solve(third[0] + third[1], third[0]))[1].T
    vectors = np.real_if_close(vectors)
    rows = vectors[np.abs(vectors).argmax(axis=0)] @ np.asarray(near)
    return rows / np.diag(rows)[:, None]


def cluster_cov(influence, groups):
    sums = influence @ (groups[:, None] == np.unique(groups))
    return sums @ sums.T * sums.shape[1] / (sums.shape[1] - 1)


def covariance(influence, kind="rows"):
    if kind == "clusters":
        return cluster_cov(influence, GROUPS)
    width = 3 if kind == "lags" else 1
    bartlett = linalg.toeplitz(np.maximum(1 - np.arange(influence.shape[1]) / width, 0))
    return influence @ bartlett @ influence.T


def units(kind):
    return {"rows": N, "clusters": 45, "lags": N / 3}[kind]


def wald(values, cov):
    return values @ np.linalg.solve(cov, values)


def about_zero(values, cov, kind="rows"):
    """The quadratic form in the uncentred variance."""
    return wald(values, cov + np.outer(values, values) / units(kind))


def distance(values, cov, slopes, kind="rows"):
    """The part of `values` that no move along the columns of `slopes` absorbs, and its df."""
    free = linalg.null_space(slopes.T, 1e-7).T
    return about_zero(free @ values, free @ cov @ free.T, kind), len(free)


def assert_test(test, statistic, df, pvalue=None, rel=1e-5):
    """Without a `pvalue`, the law is chi-squared."""
    pvalue = stats.chi2.sf(statistic, df) if pvalue is None else pvalue
    assert (test.statistic, test.df) == (pytest.approx(statistic, rel=rel), df)
    assert test.pvalue == pytest.approx(pvalue, rel=100 * rel, abs=0)


def assert_wald(test, values, influence, kind):
    """A Wald test, which with G clusters has Hotelling's law."""
    statistic, df, count = wald(values, covariance(influence, kind)), len(values), units(kind)
    hotelling = stats.f.sf(statistic * (count - df) / (df * (count - 1)), df, count - df)
    assert_test(test, statistic, df, hotelling if kind == "clusters" else None)
