"""What every estimator must do in every model. Any new `method` inherits these tests."""

import itertools
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.core.statistics import match
from hocsem.estimation.estimators.base import methods
from tests.support import DELTA, Reweighted, mixed

MODELS = {
    "system": (hocsem.HOCSystem, {}),
    "var": (partial(hocsem.HOCVAR, lags=1), {"uncorrelated": False}),
    "factor": (hocsem.HOCFactor, {"n_factors": 3}),
}
REFUSED = [("phase", "factor"), ("likelihood", "factor")]
NEEDED = {"likelihood": {"uncorrelated": True}}
CASES = [case for case in itertools.product(methods(), MODELS) if case not in REFUSED]
COV_TYPES = [
    ("jackknife", {}),
    ("cluster", {"groups": np.arange(500) // 2}),
    ("HAC", {"maxlags": 1}),
    *(("bootstrap", {"reps": 199, "scheme": scheme}) for scheme in ("errors", "pairs", "block")),
]

pytestmark = [
    pytest.mark.parametrize(("method", "model"), CASES),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def data(n=500):
    """Lopsided two-point errors, which identify well in few rows, scaled by a control."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 1))
    errors = (rng.random((n, 3)) < 0.2) + 0.1 * rng.normal(size=(n, 3)) * (1 + (x > 0))
    return mixed(errors + x * [1, -1, 0.5]), pd.DataFrame(x, columns=["x"])


def fit(method, model, endog, exog, **options):
    build, own = MODELS[model]
    own = own | NEEDED.get(method, {})
    # Under this seed the paper's random w1 keeps its eigenvalues well apart.
    return build(endog, exog).fit(method=method, rng=2, checks=False, **own, **DELTA | options)


def mixing(result):
    return result.loadings if hasattr(result, "loadings") else result.mixing


def test_units_origin_and_column_order_change_nothing(method, model):
    endog, exog = data()
    scale, order = pd.Series([1e3, -1, 1e-2], list("abc")), list("cab")
    base = fit(method, model, endog, exog)
    # Settings that are vectors over the variables are given in the data's units.
    settings = checks_of(base).fitted.estimator.settings
    vectors = {k: (v / scale)[order] for k, v in settings.items() if k in ("w1", "w2")}
    moved = fit(method, model, (endog * scale + 50)[order], exog * 7 - 3, **vectors)
    columns = mixing(moved).loc[list("abc")].to_numpy() / scale.to_numpy()[:, None]
    columns = match(columns[None], mixing(base).to_numpy(), base.resid.cov().to_numpy())[0][0]
    assert_allclose(columns / columns[0], mixing(base) / mixing(base).iloc[0], rtol=1e-6)
    if model != "factor":  # loadings have unit length in the data's units
        assert_allclose(
            moved.tvalues["a"][["b", "c"]], base.tvalues["a"][["b", "c"]] * [-1, 1], 1e-5
        )
    for name in checks_of(base).runners:
        before, after = (checks_of(result).test(name).statistic for result in (base, moved))
        assert after == pytest.approx(before, rel=1e-5, nan_ok=True)


def test_influence_is_the_derivative_in_the_rows_weights(method, model):
    fitted = checks_of(fit(method, model, *data())).fitted
    design, mixing, step = fitted.design, fitted.mixing[0], 1e-4
    # A random direction in the weights checks every row's influence at once.
    direction = np.random.default_rng(1).normal(size=len(design.index))

    def value(statistic, side):
        samples = Reweighted(design.endog, design.exog, 1 + side * step * direction)
        found = fitted.estimator.solve(samples, mixing, nearby=True)[0]
        return statistic(match(found, mixing, fitted.fit.cov[0])[0], samples.cov, samples.coef)[0]

    for statistic in fitted.statistics.values():
        numerical = (value(statistic, 1) - value(statistic, -1)) / (2 * step)
        analytic = fitted.fit.influence(statistic).rows()[0] @ direction / len(direction)
        assert_allclose(analytic, numerical, atol=1e-5 * np.abs(numerical).max())


def test_a_batch_is_solved_as_its_members_are(method, model):
    whole = checks_of(fit(method, model, *data())).fitted.fit
    batch = whole.stage.on_rows(np.random.default_rng(0).integers(whole.stage.nobs, size=(3, 499)))
    together, found = whole.estimator.solve(batch, whole.mixing[0])
    assert found.all()
    for i in range(3):
        alone = whole.estimator.solve(batch[np.array([i])], whole.mixing[0])[0]
        pair = match(np.concatenate([together[[i]], alone]), whole.mixing[0], whole.cov[0])[0]
        assert_allclose(pair[0] / pair[0, 0], pair[1] / pair[1, 0], rtol=1e-6)


@pytest.mark.parametrize(("cov_type", "kwds"), COV_TYPES)
def test_every_cov_type_agrees_with_the_delta_method(method, model, cov_type, kwds):
    delta, other = (
        fit(method, model, *data(), **options)
        for options in ({}, {"cov_type": cov_type, "cov_kwds": kwds})
    )
    assert other.params.equals(delta.params)
    ratio = other.conf_int(0.2).diff(axis=1)["upper"] / delta.conf_int(0.2).diff(axis=1)["upper"]
    assert ratio.median() == pytest.approx(1, abs=0.15)
    assert ratio.between(0.5, 1.8).all()


def test_a_saved_result_is_the_same_and_can_go_on(method, model):
    result = fit(method, model, *data(), cov_kwds={"maxlags": 5})
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy.summary()) == str(result.summary())
    rule = {"impact_signs": np.sign(mixing(result).to_numpy())}
    pd.testing.assert_frame_equal(copy.label(**rule).tidy(), result.label(**rule).tidy())
