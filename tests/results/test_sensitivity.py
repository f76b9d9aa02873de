import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hocsem
from tests.support import SIGNS, allow_weak, market

FORMULA = "q + p ~ x + z"
DATA = market(1500).assign(firm=np.arange(1500) // 3)
COLUMNS = ["estimate", "conf_low", "conf_high"]


def fit(data, formula=FORMULA, **options):
    model = hocsem.HOCSystem.from_formula(formula, data)
    result = model.fit(cov_type="delta", cov_kwds={"groups": "firm"}, checks=False, **options)
    return result.label(signs=SIGNS, names={"q": "demand"})


@pytest.fixture(scope="module")
def found():
    return fit(DATA).sensitivity("demand", "p")


@allow_weak
def test_each_variant_is_what_a_user_would_get_by_hand(found):
    influence = fit(DATA).influence()["demand", "p"].abs()
    ends = DATA[["q", "p"]].quantile([0.01, 0.99])
    inner = DATA[
        DATA[["q", "p"]].ge(ends.iloc[0]).all(axis=1)
        & DATA[["q", "p"]].le(ends.iloc[1]).all(axis=1)
    ]
    by_hand = {
        "this fit": fit(DATA),
        "method='phase'": fit(DATA, method="phase"),
        "order=(3, 4)": fit(DATA, order=(3, 4)),
        "uncorrelated=True": fit(DATA, uncorrelated=True),
        "without the 5 most influential rows": fit(DATA.drop(influence.nlargest(5).index)),
        "1% of each tail cut": fit(inner),
    }
    rows = found.tidy().set_index("variant")
    for name, result in by_hand.items():
        assert_allclose(
            rows.loc[name, COLUMNS].astype(float), result.tidy().loc[0, COLUMNS].astype(float)
        )
        assert (rows.loc[name, "nobs"], rows.loc[name, "doubtful"]) == (
            result.nobs,
            bool(result.concerns),
        )
    ols = smf.ols("q ~ p + x + z", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA["firm"]})
    assert rows.loc["OLS", "estimate"] == pytest.approx(ols.params["p"])
    assert rows.loc["OLS", "std_error"] == pytest.approx(ols.bse["p"], rel=0.002)


def test_it_prints_plots_and_saves(found, pyplot):
    assert "estimate is no better" in found.extra_txt
    labels = [label.get_text() for label in found.plot().axes[0].get_yticklabels()]
    assert labels == found.tidy()["variant"].tolist()
    copy = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(copy.tidy(), found.tidy())
    assert copy.as_latex() == found.as_latex()


def test_a_gross_outlier_goes_first_and_failures_stay_marked(recwarn):
    data = DATA.copy()
    data.loc[5, "p"] = -990
    result = hocsem.HOCSystem.from_formula(FORMULA, data).fit(checks=False, cov_type="delta")
    rows = result.sensitivity("q", "p").tidy().set_index("variant")
    assert "influence" in rows.loc["this fit", "note"]
    assert rows.loc["without the most influential row", "estimate"] == pytest.approx(-0.8, abs=0.1)
    assert len(rows) == 14
    assert not recwarn


@pytest.mark.filterwarnings("ignore:No standard error can")
def test_a_refused_variant_stays_in_the_table(pyplot):
    data = DATA.assign(rare=DATA["q"] == DATA["q"].max())
    found = fit(data, FORMULA + " + rare").sensitivity("demand", "rare")
    row = found.tidy().set_index("variant").loc["1% of each tail cut"]
    assert np.isnan(row["estimate"]) and row["doubtful"] and row["note"].startswith("refused")
    assert "refused" in [label.get_text() for label in found.plot().axes[0].texts]


def test_a_var_follows_a_named_shock_and_sets_it_beside_cholesky(var_fit):
    named = var_fit.label(impact_signs={"slump": {"a": "-", "b": "-", "c": "+"}})
    rows = named.sensitivity("c", "slump").tidy().set_index("variant")["estimate"]
    assert rows["this fit"] == pytest.approx(named.impact.loc["c", "slump"])
    assert rows["Cholesky"] == pytest.approx(-np.linalg.cholesky(named.sigma_u)[2, 1])
    assert (rows.drop("Cholesky") > 0.2).all()
    assert named.sensitivity("slump", "c").tidy()["estimate"].tolist() == rows.tolist()
