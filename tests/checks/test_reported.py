"""An estimate that is not identified gets no inference, wherever it is shown."""

import numpy as np
import pandas as pd
import pytest

import hocsem
from hocsem import HOCVAR, HOCSystem
from hocsem.inputs import limits
from tests.support import MARKET, market, mixed, skewed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
INFERENCE = ["std_error", "statistic", "pvalue", "conf_low", "conf_high"]
FEW = {"reps": 49}


@pytest.fixture(scope="module")
def half():
    """b's error is normal, so nothing traces out the equation of a."""
    rng = np.random.default_rng(2)
    errors = np.c_[skewed(rng, 1500), rng.normal(size=1500)]
    result = HOCSystem(mixed(errors, np.linalg.inv(MARKET))).fit(cov_kwds=FEW)
    assert result.verdicts["identified"].to_dict() == {"a": False, "b": True}
    return result


@pytest.fixture(scope="module")
def one_shock():
    rng = np.random.default_rng(0)
    series = np.c_[skewed(rng, 800), rng.normal(size=(800, 2))]
    result = HOCVAR(series, lags=1).fit(cov_kwds=FEW)
    assert result.verdicts["identified"].tolist() == [True, False, False]
    return result


def test_no_member_of_a_system_gives_it(half):
    rows = half.tidy().set_index("equation")
    assert rows.loc["a", INFERENCE].isna().all(axis=None)
    assert rows.loc["b", INFERENCE].notna().all(axis=None)
    assert rows["status"].to_dict() == half.verdicts["status"].to_dict()
    for own in (half.bse, half.tvalues, half.pvalues, half.conf_int()["lower"]):
        assert own.isna().tolist() == [True, True, False, False]
    assert np.isnan(half.t_test("a:b, b:a").pvalue).tolist() == [True, False]
    for test in (half.wald_test("a:b, b:a"), half.wald_test("a:b"), half.test_exogeneity("a")):
        assert np.isnan(test.pvalue) and "'a' is not identified" in test.note
    found = half.derived({"a": lambda p: 2 * p["a", "b"], "b": lambda p: 2 * p["b", "a"]})
    assert found["conf_low"].isna().tolist() == [True, False]
    assert half.confounding("a", "b").tidy()["conf_low"].isna().all()
    table = hocsem.compare([half], equation="a", stars=True)
    assert "*" not in "".join(map(str, table.tables[0].data))
    assert set(table.tidy()["status"]) == {"failed"}


def test_the_summary_gives_the_robust_set_instead(half, tmp_path):
    half.save(tmp_path / "fit")
    pieces = half.robust_conf_set("a", "b")
    for result in (half, hocsem.load(tmp_path / "fit")):
        (table,) = (own for own in result.summary().tables if own.title.startswith("Robust 95%"))
        assert [row[0] for row in table.data[1:]] == ["a:b"]
        shown = [float(end) for own in table.data[1][1].split(" or ") for end in own.split(" to ")]
        assert shown == pytest.approx(np.ravel(pieces), abs=1e-4)


@pytest.mark.parametrize("cov_type", ["delta", "jackknife"])
def test_the_papers_intervals_are_given_for_every_estimate(half, cov_type):
    assert half.model.fit(cov_type=cov_type).tidy()[INFERENCE].notna().all(axis=None)


def test_a_shock_gets_no_band_unless_the_textbook_one_is_asked_for(one_shock):
    assert one_shock.impact_bse.isna().all().tolist() == [False, True, True]
    for paths in (one_shock.irf(2), one_shock.fevd(2)):
        rows = paths.bootstrap(39).tidy()
        assert (rows["lower"].isna() == (rows["status"] == "failed")).all()
        assert paths.bootstrap(39, calibrate=False).tidy()["lower"].notna().all()
    history = one_shock.historical_decomposition().tidy()
    assert history.groupby("shock")["status"].first().tolist() == ["passed", "failed", "failed"]


def test_a_figure_says_why_and_what_to_try(half, one_shock, pyplot):
    def words(figure):
        return " ".join(" ".join(text.get_text() for text in figure.texts).split())

    bands = one_shock.irf(2).bootstrap(39)
    assert "no band: the shocks 'y2', 'y3'. Try fit(method='likelihood'" in words(bands.plot())
    assert "no band" not in words(bands.plot(shock="y1"))
    assert "no interval: the shocks 'y2', 'y3'" in words(one_shock.plot_coefficients())
    assert "no interval: the equation 'a'. Try fit(recursive=)" in words(half.plot_coefficients())


def test_the_schemes_are_tested_on_the_identified_shocks_alone(one_shock):
    assert np.isnan(one_shock.test_impact({"y2": ["y1"]}).pvalue)
    assert np.isnan(one_shock.test_proxy(one_shock.resid["y2"], "y2").pvalue)
    # The one identified shock could come first, where an order leaves all its impacts free.
    assert np.isnan(one_shock.test_impact(recursive=["y3", "y2", "y1"]).pvalue)
    assert one_shock.test_impact({"y1": ["y2", "y3"]}, reps=49).df == 2


def test_a_weak_proxy_and_a_doubtful_long_run_scheme_get_none(one_shock):
    noise = pd.Series(np.random.default_rng(5).normal(size=800))
    walks = HOCVAR(skewed(np.random.default_rng(5), 150, 2).cumsum(axis=0), lags=1).fit()
    for scheme in (one_shock.proxy_svar({"none": noise}), walks.long_run()):
        assert scheme.tidy()[INFERENCE].isna().all(axis=None)
        assert np.isnan(scheme.irf(1).bootstrap(39).lower).all()


def test_a_sample_that_cannot_be_bootstrapped_gets_standard_errors_alone(monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    rows = market()
    whole = HOCSystem.from_formula("q + p ~ x + z", rows)
    expected = whole.fit().bse
    monkeypatch.setattr(limits, "MAX_BOOTSTRAPPED_VARIABLES", 1)
    parts = HOCSystem.from_formula("q + p ~ x + z", dd.from_pandas(rows, 2))
    for model, remedy in ((parts, "fit in pandas"), (whole, "cov_type='bootstrap'")):
        with pytest.warns(UserWarning, match=f"none is given.*{remedy}"):
            result = model.fit()
        pd.testing.assert_series_equal(result.bse, expected)
        assert result.tidy()[INFERENCE[1:]].isna().all(axis=None)
        assert np.isnan([result.wald_test("q:x, q:z").pvalue, result.t_test("q:x").pvalue]).all()
        assert result.derived({"f": lambda p: p["q", "p"]})["conf_low"].isna().all()


def test_the_tests_that_a_user_calls_are_those_behind_the_verdict():
    rng = np.random.default_rng(0)
    model = HOCVAR(mixed(skewed(rng, 500, 9), np.eye(9) + 0.1 * np.tri(9)), lags=2)
    checks, result = model.fit(cov_type="HAC").checks["pvalue"], model.fit(cov_type="HAC")
    tests = {"correlation": "overid"} | {
        name: name for name in ("identification", "specification", "diagonality", "whiteness")
    }
    for check, name in tests.items():
        assert getattr(result, f"test_{name}")().pvalue == pytest.approx(checks[check], nan_ok=True)
