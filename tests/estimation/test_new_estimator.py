"""A trial estimator that uses an observed variable needs no change to the package."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.estimation import Estimator, Refined
from hocsem.estimation.first_stage.leave_one_out import leave_one_out
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.estimation.first_stage.residuals import bulk
from hocsem.inference.uncertainty import assess
from tests.support import market, skewed, var_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_rows_data_stay_with_it_in_every_kind_of_sample():
    rng = np.random.default_rng(0)
    y, z = rng.normal(size=(2, 40)), rng.normal(size=(1, 40))
    stage, rows = partial_out(y, np.ones((1, 40)))[0], rng.integers(38, size=(3, 38))

    def found(samples):
        return samples.average(lambda resid, data: (resid, data), 3, z)[..., 0]

    def expected(selections):
        return [np.cov(y[:, own], z[:, own], bias=True)[:2, 2] for own in selections]

    kept = np.delete(np.arange(40), [3, 7])
    rest = stage.without(np.array([3, 7]))
    assert_allclose(found(rest), expected([kept]))
    assert_allclose(found(rest.on_rows(rows)), expected(kept[rows]))
    assert_allclose(found(rest.on_rows(rows)[np.array([2])]), expected(kept[rows[2:]]))
    assert_allclose(found(bulk(rest.without_controls())), expected([kept]))
    dropping = leave_one_out(rest, True, 1)[0]()
    assert_allclose(found(dropping), expected([np.delete(kept, i) for i in range(38)]))


@pytest.mark.parametrize("kind", ["jackknife", "errors", "pairs"])
def test_every_resample_keeps_a_proxy_with_its_residuals(kind):
    """Drawn apart from it, the errors would leave the proxy irrelevant, and the intervals wrong."""
    rng = np.random.default_rng(0)
    shocks = skewed(rng, 400, 3)
    data = var_data(400, shocks=shocks)
    proxy = pd.Series(shocks[:, 1] + rng.normal(size=400), data.index)[50:]
    result = hocsem.HOCVAR(data, lags=2, skip="1980").fit(checks=False)
    fitted = checks_of(result.proxy_svar({"s": proxy})).fitted
    how = {"cov_type": kind} if kind == "jackknife" else {"cov_type": "bootstrap", "scheme": kind}
    found = assess(
        fitted.fit, fitted.statistics["impact"], replace(fitted.options, reps=299, **how)
    )
    usual = fitted.uncertainty("impact")
    assert_allclose(np.ptp(found.conf_int(0.2), axis=1), np.ptp(usual.conf_int(0.2), axis=1), 0.3)
    assert (np.abs(found.conf_int(0.2).mean(axis=1) - usual.value) < usual.bse).all()


def test_a_new_method_is_found_by_name_and_joins_no_other_fits_sensitivity(monkeypatch):
    monkeypatch.setattr(Estimator, "kinds", dict(Estimator.kinds))
    model = hocsem.HOCSystem.from_formula("q + p ~ x + z", market(300))

    @dataclass(frozen=True)
    class Trial(Refined):
        name = "trial"

    trial = model.fit(method="trial")
    assert isinstance(checks_of(trial).fitted.estimator, Trial)
    assert_allclose(trial.bse, model.fit().bse)
    assert not any("trial" in name for name, _ in checks_of(model.fit()).alternatives())
