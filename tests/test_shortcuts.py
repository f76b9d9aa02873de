"""Each shortcut gives what the long way round does, and nothing is computed twice."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from benchmarks import designs
from hocsem.checks import influence as extreme_units
from hocsem.checks import rank as rotation
from hocsem.core.monomials import all_monomials
from hocsem.estimation import Dependence, Refined
from hocsem.estimation.estimators.least_squares import descent_step
from hocsem.estimation.first_stage import stage
from hocsem.system import gmm as restricted
from hocsem.var import dynamics
from tests.support import DELTA, SIGNS, market, var_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def system(data=None, **options):
    data = market() if data is None else data
    return hocsem.HOCSystem.from_formula("q + p ~ x + z", data).fit(**DELTA | options)


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def test_expanded_monomials_equal_the_products():
    rng = np.random.default_rng(0)
    forms, x = rng.normal(size=(5, 3)), rng.normal(size=(3, 7))
    every, entries = all_monomials(3, 4), [(0, 4), (1, 1, 3), (2, 2, 2, 0), (4,)]
    expected = [(forms @ x)[list(entry)].prod(axis=0) for entry in entries]
    assert_allclose(every.expand(forms, entries) @ every.evaluate(x[None])[0], expected)


@pytest.mark.parametrize("outlier", [0, 1e4])
@pytest.mark.parametrize("order", [3, (3, 4)])
def test_kept_sums_give_the_numbers_of_direct_ones(monkeypatch, order, outlier):
    data = market()
    data.loc[7, "q"] += outlier
    options = {"order": order, "uncorrelated": True, "cov_type": "HAC"}
    kept = system(data, **options)
    expected = kept.bse, kept.checks["pvalue"]
    monkeypatch.setattr(stage, "MOST_MONOMIALS", 0)
    direct = system(data, **options)
    assert_allclose(direct.bse, expected[0], rtol=1e-8)
    assert_allclose(direct.checks["pvalue"], expected[1], rtol=1e-6)


@pytest.mark.parametrize("lags", [0, 1, 6])
def test_stability_by_squaring_is_that_of_the_roots(lags):
    rng = np.random.default_rng(lags)
    coef = rng.normal(size=(400, 3, 3 * lags))
    wanted = 1 + rng.choice([-1, 1], 400) * 10 ** rng.uniform(-9, -0.3, 400)
    scale = wanted / np.maximum(dynamics.largest_root(coef), 1e-9)
    coef *= scale[:, None, None] ** np.repeat(np.arange(1, lags + 1), 3)
    assert (dynamics.is_stable(coef) == ((wanted < 1) | (lags == 0))).all()


def test_a_batch_of_newton_steps_equals_each_alone():
    rng = np.random.default_rng(0)
    root, gradient = rng.normal(size=(40, 4, 4)), rng.normal(size=(40, 1, 4))
    hessian = root @ root.swapaxes(1, 2) - 0.2 * np.eye(4)
    values, vectors = np.linalg.eigh(hessian)
    assert 5 < (values[:, 0] < 0).sum() < 35
    expected = -(gradient @ vectors / (abs(values) + 0.1)[:, None]) @ vectors.swapaxes(1, 2)
    assert_allclose(descent_step(gradient, hessian, np.full(40, 0.1)), expected)


@pytest.mark.parametrize("seed", range(6))
def test_the_influence_check_spares_only_rows_that_would_not_matter(monkeypatch, seed):
    data = hocsem.simulate.supply_demand(3000, 0.2, rng=seed)
    data.iloc[: 1 + seed, seed % 2] += 3 + 2 * seed
    quick = hocsem.HOCSystem(data).fit(cov_type="delta").checks.loc["influence", "message"]
    monkeypatch.setattr(extreme_units, "OUTERMOST", len(data))
    monkeypatch.setattr(extreme_units.ExtremeUnits, "harmless", lambda *_: False)
    assert hocsem.HOCSystem(data).fit(cov_type="delta").checks.loc["influence", "message"] == quick


def test_an_outlier_that_misleads_the_search_is_found_though_it_is_no_shocks_own():
    rng = np.random.default_rng(195)
    data = designs.random_system(10, 3000, 0.5, rng).data
    count = rng.integers(1, 8)
    data[:count] += rng.normal(size=(count, 10)) * rng.uniform(1, 7)
    message = hocsem.HOCSystem(data).fit(cov_type="delta").checks.loc["influence", "message"]
    assert "without row 1, the estimates move by 19" in message


def test_the_first_start_of_a_very_wide_system_finds_the_same_solution(monkeypatch):
    every = system(exclude={"q": ["z"]})
    monkeypatch.setattr(restricted, "MOST_FOR_EVERY_START", 1)
    starts = counted(monkeypatch, restricted.Restricted, "centred")
    first = system(exclude={"q": ["z"]})
    assert len(starts) == 2
    assert (abs(first.params - every.params) < 0.1 * every.bse).all()


def test_bootstraps_of_one_fit_share_their_refits(monkeypatch):
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 99}, "checks": False}
    alone = system(**options).test_overid(reps=99).pvalue
    result = system(**options)
    result.conf_int()
    refits = counted(monkeypatch, Refined, "solve")
    assert result.test_overid(reps=99).pvalue == alone
    result.t_test("q:p = -1")
    assert not refits
    result.test_overid(reps=99, rng=1)
    assert refits


def test_effective_rows_identification_and_rank_conditions_are_computed_once(monkeypatch):
    spreads = counted(monkeypatch, Dependence, "variances_and_rows")
    pairs = counted(monkeypatch, rotation, "_pair_tests")
    result = system(order=(3, 4), cov_type="auto", cov_kwds={"reps": 39})
    _ = result.verdicts, result.label(signs=SIGNS).summary()
    assert len(pairs) == 1
    assert len([call for call in spreads if not call[-1]]) == 1
    linearized = counted(monkeypatch, restricted.Restricted, "linearize")
    weak = system(
        market().assign(p=np.random.default_rng(99).normal(size=len(market()))),
        recursive=["p", "q"],
    )
    assert weak.weakly_identified
    _ = weak.verdicts, weak.bse
    assert len(linearized) == 2  # for the standard errors, and for all the rank conditions


CALLS = {
    "sensitivity": lambda **how: system().sensitivity("q", "p", **how).tidy(),
    "jackknife": lambda **how: system(cov_type="jackknife", **how).tidy(),
    "pairs": lambda **how: system().test_overid_pairs(reps=39, **how),
    "forecasts": lambda **how: (
        hocsem.HOCVAR(var_data(200), lags=1)
        .fit(cov_type="delta")
        .forecast_interval(2, reps=99, **how)
        .tidy()
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_long_calls_take_workers_and_show_one_bar(name, capsys):
    joblib = pytest.importorskip("joblib")
    pytest.importorskip("tqdm")
    alone = CALLS[name]()
    assert not capsys.readouterr().err
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(CALLS[name](n_jobs=2, progress=True), alone)
    shown = capsys.readouterr().err
    assert f"{name}: 100%" in shown
    assert "bootstrap" not in shown


def test_new_labels_carry_over_the_errors_shapes():
    fresh, shown = system(), system()
    shown.summary()
    swapped = {"q": {"p": "+"}}
    assert str(shown.label(signs=swapped).summary()) == str(fresh.label(signs=swapped).summary())
    assert not shown.label(signs=swapped).params.equals(shown.params)
