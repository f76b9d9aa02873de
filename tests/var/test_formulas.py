"""A VAR's own tests equal their definitions."""

import numpy as np
import pandas as pd
import pytest

from hocsem import HOCVAR
from hocsem.checks.checks import checks_of
from hocsem.var import reduced_form_tests as whiteness
from tests import dense
from tests.dense import DEPENDENCE, N, Sample, lopsided
from tests.support import IMPACT, mixed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
SHOCKS = np.column_stack([lopsided(RNG, N + 1) for _ in range(2)])
DATA = mixed(SHOCKS, IMPACT[:2, :2]).ewm(alpha=0.6, adjust=False).mean()
PROXY = pd.Series(SHOCKS @ [1, 0.2] + RNG.normal(size=N + 1))
SAMPLE = Sample(DATA[1:], DATA[:-1])
KINDS = pytest.mark.parametrize("kind", ["rows", "clusters"])


def fit(kind):
    return HOCVAR(DATA, lags=1).fit(uncorrelated=False, checks=False, **DEPENDENCE[kind])


def test_the_studentised_portmanteau():
    resid, total = SAMPLE.resid(), 0
    white = np.linalg.solve(np.linalg.cholesky(np.cov(resid, bias=True)), resid)
    for lag in range(1, 6):
        products = (white[:, None, lag:] * white[:, :-lag]).reshape(4, -1)
        total += (products.sum(axis=1) ** 2 / (products**2).sum(axis=1)).sum()
    fitted = checks_of(fit("rows")).fitted
    found = whiteness._studentised(fitted.fit.sample, 5, fitted.design.has_equation)
    assert found == pytest.approx(total)


@KINDS
def test_the_proxy_test(kind):
    result = fit(kind)
    near = result.structural.to_numpy()

    def correlation(w):
        other = dense.two_equations(SAMPLE, near, w)[1] @ SAMPLE.resid(w)
        cov = np.cov(other, PROXY.to_numpy()[1:], aweights=w)
        return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])

    test = result.test_proxy(PROXY, "a", method="asymptotic")
    dense.assert_wald(test, *SAMPLE.linearised(correlation), kind)


@KINDS
@pytest.mark.parametrize("name", ["test_impact", "test_long_run"])
def test_the_tests_of_zero_effects(name, kind):
    result = fit(kind)
    near = result.structural.to_numpy()

    def effect(w):
        rows = dense.two_equations(SAMPLE, near, w)
        impact = np.linalg.inv(rows) * np.sqrt((rows @ SAMPLE.resid(w)) ** 2 @ w)
        lags = SAMPLE.coef(w)[:, 1:] * (name == "test_long_run")
        return np.linalg.solve(np.eye(2) - lags, impact)[0, 1]

    test = getattr(result, name)({"b": ["a"]}, method="asymptotic")
    dense.assert_wald(test, *SAMPLE.linearised(effect), kind)
