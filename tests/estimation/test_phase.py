"""The phase estimator. `test_contract` covers its invariance, influence, cov_types and saving."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hocsem
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.estimation.first_stage.residuals import bulk
from tests.support import (
    DELTA,
    IMPACT,
    SIGNS,
    allow_weak,
    column_error,
    market,
    mixed,
    skewed,
    var_data,
)

strict = pytest.mark.filterwarnings("error")


def test_it_solves_its_equations_as_written(frame):
    result = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame).fit(
        method="phase", cov_type="delta"
    )
    first, second = result.shocks.to_numpy().T

    def psi(values):
        return np.exp(1j * values).mean()

    u, v = (optimize.brentq(lambda t, s=s: abs(psi(t * s)) - 0.87, 0, 1) for s in (first, second))
    for side in (v, -v):
        gap = psi(u * first + side * second) / psi(u * first) / psi(side * second)
        assert abs(np.angle(gap)) < 1e-9


def test_card_gives_the_prototypes_value(card_model):
    result = card_model.fit(method="phase", cov_type="delta").label(causal_order=["educ", "lwage"])
    assert result.params["lwage", "educ"] == pytest.approx(0.0937, abs=5e-5)
    assert result.bse["lwage", "educ"] == pytest.approx(0.0251, abs=5e-5)
    assert result.verdicts["status"].tolist() == ["passed", "passed"]


@strict
def test_it_is_consistent_under_heavy_shared_noise():
    rng = np.random.default_rng(0)
    errors = skewed(rng, 60_000, 3) + 0.4 * rng.standard_t(2.5, (60_000, 1))
    assert (
        column_error(
            hocsem.HOCSystem(mixed(errors)).fit(method="phase", cov_type="delta").mixing, IMPACT
        )
        < 0.02
    )


@strict
@pytest.mark.parametrize("code", [-990, 1e9])
def test_no_gross_outlier_moves_it(code):
    clean = hocsem.simulate.supply_demand(2000, 0.2)
    spoilt = clean.copy()
    spoilt.iloc[5, 0] = spoilt.iloc[9, 1] = code
    before, after = (
        hocsem.HOCSystem(data).fit(method="phase", cov_type="delta") for data in (clean, spoilt)
    )
    assert abs(after.params["q", "p"] - before.params["q", "p"]) < 0.25 * before.bse["q", "p"]
    assert after.bse["q", "p"] == pytest.approx(before.bse["q", "p"], rel=0.1)


def test_it_starts_where_outliers_leave_the_cumulants_no_solution():
    data = hocsem.simulate.supply_demand(3000, 0.2)
    turn = 2 * np.pi / 3 * np.arange(6)
    data.iloc[:6] = 25 * np.column_stack([np.cos(turn), np.sin(turn)])
    with pytest.raises(
        hocsem.IdentificationError, match="outliers are to blame, try method='phase'"
    ):
        hocsem.HOCSystem(data).fit(cov_type="delta")
    result = hocsem.HOCSystem(data).fit(method="phase", cov_type="delta").label(signs=SIGNS)
    assert abs(result.params["q", "p"] + 1.5) < 2 * result.bse["q", "p"] < 0.2


@allow_weak
def test_the_influence_warning_offers_it_only_where_it_would_be_accepted():
    data = hocsem.simulate.supply_demand(2000, 0.2)
    data.iloc[300] += [-30, 25]
    for options in ({}, {"uncorrelated": True}, {"order": (3, 4)}):
        checks = hocsem.HOCSystem(data).fit(checks=False, **DELTA | options).checks
        assert checks.loc["influence", "status"] == "failed"
        assert ("method='phase' is less sensitive" in checks.loc["influence", "message"]) == (
            not options
        )


def test_a_var_has_responses_and_bands():
    result = hocsem.HOCVAR(var_data(1500), lags=2).fit(
        method="phase", uncorrelated=False, cov_type="delta"
    )
    bands = result.irf(0).bootstrap(99, alpha=0.2)
    assert column_error(result.impact, IMPACT) < 0.1
    assert np.median((bands.upper - bands.lower)[0] / result.impact_bse) == pytest.approx(2.56, 0.2)


def test_its_test_catches_a_shared_volatility_that_the_default_allows():
    rng = np.random.default_rng(0)
    model = hocsem.HOCSystem(skewed(rng, 8000, 2) * rng.lognormal(0, 0.4, (8000, 1)))
    with pytest.warns(
        hocsem.SpecificationWarning, match="volatility.*the default estimator allows"
    ):
        model.fit(method="phase", cov_type="delta")
    assert model.fit(checks=False, cov_type="delta").test_specification().pvalue > 0.01


@allow_weak
def test_its_tests_are_uniform_under_their_nulls():
    valid, symmetric = [], []
    for seed in range(60):
        data = market(1500, seed)
        result = hocsem.HOCSystem(data[["q", "p"]], data[["x", "z"]]).fit(
            method="phase", checks=False, cov_type="delta"
        )
        valid.append(result.test_specification().pvalue)
        errors = np.random.default_rng(seed).exponential(size=(1000, 3))
        model = hocsem.HOCSystem(errors @ [[1, 0], [0, 1], [0, -1]] @ [[1, 0.4], [-0.3, 1]])
        try:
            symmetric.append(
                model.fit(method="phase", checks=False, cov_type="delta").weakly_identified
            )
        except hocsem.IdentificationError:
            symmetric.append(True)
    assert stats.kstest(valid, "uniform").pvalue > 0.005
    assert np.mean(symmetric) >= 0.9


@allow_weak
def test_the_jackknife_equals_refitting_everything():
    rng = np.random.default_rng(0)
    endog = ((rng.random((60, 2)) < 0.3) + 0.05 * rng.normal(size=(60, 2))) @ [[1, 0.4], [-0.3, 1]]
    exog, options = rng.normal(size=(60, 1)), {"method": "phase", "checks": False}
    fits = (hocsem.HOCSystem(np.delete(endog, i, 0), np.delete(exog, i, 0)) for i in range(60))
    expected = np.sqrt(59 * np.var([model.fit(**DELTA | options).params for model in fits], axis=0))
    assert_allclose(
        hocsem.HOCSystem(endog, exog).fit(cov_type="jackknife", **options).bse, expected, 1e-6
    )


def test_the_bulk_is_the_rows_that_it_says():
    data = skewed(np.random.default_rng(0), 2, 1000)
    data[0, :3] = 1e6
    stage = partial_out(data, np.ones((1, 1000)))[0]
    core = bulk(stage)
    kept = core.inside(stage.resid)[0, 0]
    assert not kept[:3].any() and kept.mean() > 0.98
    plain = partial_out(data[:, kept], np.ones((1, kept.sum())))[0]
    assert_allclose(core.cumulants((3,)).tensors[3], plain.cumulants((3,)).tensors[3])


@pytest.mark.parametrize(
    ("fit", "option"),
    [
        (lambda d: hocsem.HOCSystem(d).fit(method="phase", order=4, cov_type="delta"), "order=4"),
        (
            lambda d: hocsem.HOCVAR(d, lags=1).fit(method="phase", cov_type="delta"),
            "uncorrelated=True. Pass",
        ),
        (
            lambda d: hocsem.HOCVAR(d, lags=1).fit(
                method="phase", uncorrelated=False, n_shocks=1, cov_type="delta"
            ),
            "n_shocks",
        ),
        (
            lambda d: hocsem.HOCFactor(d).fit(method="phase", cov_type="delta"),
            "n_shocks or HOCFactor",
        ),
    ],
)
def test_options_that_it_cannot_take_say_so(frame, fit, option):
    with pytest.raises(ValueError, match=f"cannot be combined with {option}"):
        fit(frame[["q", "p"]])
