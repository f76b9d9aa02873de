"""The second opinion from Lewbel's instruments."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hocsem
from hocsem.system import lewbel_instruments as instruments
from tests.support import DELTA, allow_weak, same_numbers, shared_data, skewed

ORDER = ["x", "y"]


def sample(n=1500, seed=0, noise=0.0, slope=0.4):
    """y = 0.5 x + ..., where x's variance depends on z. `noise` is a skewed measurement error."""
    rng = np.random.default_rng(seed)
    z, u, shared = rng.normal(size=(3, n))
    x = z + np.exp(slope * z) * (rng.gamma(2, size=n) - 2) / 2**0.5 + 0.5 * shared
    y = 0.5 * x - u + 0.5 * shared + 0.7 * rng.normal(size=n)
    ids = {"g": rng.integers(0, 60, n), "h": np.arange(n) % 30, "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame({"y": y, "x": x + noise * skewed(rng, n), "z": z + 3, "u": u, **ids})


def fit(data, controls="z + u", weights=None, **options):
    model = hocsem.HOCSystem.from_formula(f"y + x ~ {controls}", data, weights=weights)
    return model.fit(recursive=ORDER, **DELTA | options)


def unexplained(values, controls, weights):
    root = np.sqrt(weights)[:, None]
    return values - controls @ np.linalg.lstsq(controls * root, values * root, None)[0]


def built(data, regressors, by, controls, weights):
    resid = unexplained(data[regressors].to_numpy(), controls, weights)
    z = data[by].to_numpy() - np.average(data[by], axis=0, weights=weights)
    return (resid[:, :, None] * z[:, None]).reshape(len(data), -1)


def test_card_agrees_and_still_passes(card):
    model = hocsem.HOCSystem.from_formula("lwage + educ ~ exper+expersq+black+south+smsa", card)
    for res in (
        model.fit(recursive=["educ", "lwage"], cov_type="delta"),
        model.fit(cov_type="delta").label(causal_order="auto"),
    ):
        row = res.compare_lewbel("lwage").loc["educ"]
        assert_allclose(row[["lewbel_estimate", "first_stage_f"]], [0.0757, 24.8], rtol=2e-3)
        assert row["estimate"] == res.params["lwage", "educ"]
        assert res.verdicts.loc["lwage", "status"] == "passed"
        assert res.checks.loc["Lewbel", "pvalue"] == pytest.approx(row["pvalue"])
    assert "Lewbel's instruments agree" in str(res.summary())
    shown = res.sensitivity("lwage", "educ").tidy().set_index("variant").loc["Lewbel"]
    assert (shown["estimate"], shown["std_error"]) == tuple(row.iloc[2:4])


@allow_weak
def test_the_estimate_of_rendo():
    data = shared_data("rendo_heteroskedastic.csv", index_col=None, parse_dates=False)
    res = hocsem.HOCSystem.from_formula("y + P ~ X1 + X2", data).fit(
        recursive=["P", "y"], cov_type="delta"
    )
    row = res.compare_lewbel("y").loc["P"]
    assert row["lewbel_estimate"] == pytest.approx(-1.007, abs=5e-4)
    assert row["first_stage_f"] == pytest.approx(419, abs=0.5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effects", ["", " | h"])
def test_linearmodels_gives_the_same_estimate_and_f(weighted, effects):
    iv = pytest.importorskip("linearmodels.iv")
    data, clusters = sample(), {"cov_type": "delta", "cov_kwds": {"groups": "g"}}
    weights = data["w"].to_numpy() if weighted else np.ones(len(data))
    controls = patsy.dmatrix("z + u" + " + C(h)" * bool(effects), data)
    columns = built(data, ["x"], ["z", "u"], controls, weights)
    theirs = iv.IV2SLS(data["y"], np.asarray(controls), data["x"], columns, weights=weights)
    theirs = theirs.fit(cov_type="clustered", clusters=data["g"])
    res = fit(data, "z + u" + effects, "w" if weighted else None, **clusters)
    row = res.compare_lewbel("y").loc["x"]
    assert row["lewbel_estimate"] == pytest.approx(theirs.params["x"], rel=1e-9)
    wald = theirs.first_stage.diagnostics.loc["x", "f.stat"]
    assert row["first_stage_f"] == pytest.approx(wald / 2 * 59 / 60, rel=1e-7)
    assert row["lewbel_std_err"] == pytest.approx(theirs.std_errors["x"], rel=0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of few levels, which the algebra does not mind
@pytest.mark.parametrize("effects", ["", " | h"])
def test_the_joint_influence_is_the_derivative_in_each_clusters_weight(effects):
    data = sample(600)
    controls = np.asarray(patsy.dmatrix("z + u" + " + C(h)" * bool(effects), data))

    def estimates(weights):
        y, x = unexplained(data[["y", "x"]].to_numpy(), controls, weights).T
        w, other = built(data, ["x"], ["z", "u"], controls, weights).T
        lewbel = (weights * w) @ y / ((weights * w) @ x)
        own = (weights * x * x) @ y / ((weights * x * x) @ x)
        return np.array([lewbel, own - lewbel])

    weights = data["w"].to_numpy()
    steps = [1e-5 * (data["g"].to_numpy() == g) * weights for g in range(60)]
    moves = np.array([estimates(weights + s) - estimates(weights - s) for s in steps]) / 2e-5
    errors = np.sqrt((moves**2).sum(axis=0) * 60 / 59)
    res = fit(data, "z + u" + effects, "w", cov_type="delta", cov_kwds={"groups": "g"})
    row = res.compare_lewbel("y", by="z").loc["x"]
    assert_allclose(
        row[["lewbel_estimate", "lewbel_std_err"]], [estimates(weights)[0], errors[0]], 1e-6
    )
    ratio = abs(estimates(weights)[1]) / errors[1]
    assert row["pvalue"] == pytest.approx(2 * stats.t.sf(ratio, 59), rel=1e-5)
    assert np.isnan(row["j_pvalue"])


def test_hansens_statistic_is_the_least_distance_of_the_moments():
    data, ones = sample(300), np.ones(300)
    row = fit(data, checks=False).compare_lewbel("y").loc["x"]
    controls = np.asarray(patsy.dmatrix("z + u", data))

    def products(weights):
        resid = unexplained(data[["y", "x"]].to_numpy(), controls, weights)
        return resid.T * weights @ built(data, ["x"], ["z", "u"], controls, weights)

    error = np.array([1, -row["lewbel_estimate"]])
    moves = np.array(
        [error @ (products(ones + s) - products(ones - s)) for s in np.eye(300) * 1e-5]
    )
    whitener = np.linalg.inv(np.linalg.cholesky(moves.T @ moves / 2e-5**2))
    of_y, of_x = products(ones) @ whitener.T
    distance = of_y @ of_y - (of_y @ of_x) ** 2 / (of_x @ of_x)
    assert row["j_pvalue"] == pytest.approx(stats.chi2.sf(distance, 1), rel=1e-5)


@allow_weak
@pytest.mark.parametrize("order", [["v", "x", "y"], [["v", "x"], "y"]])
def test_two_regressors(order):
    iv = pytest.importorskip("linearmodels.iv")
    data = sample(3000)
    data["v"] = np.exp(0.4 * data["u"]) * skewed(np.random.default_rng(5), 3000)
    res = hocsem.HOCSystem.from_formula("y + x + v ~ z + u", data).fit(
        recursive=order, checks=False, cov_type="delta"
    )
    controls = np.asarray(patsy.dmatrix("z + u", data))
    columns = built(data, ["x", "v"], ["z", "u"], controls, np.ones(3000))
    theirs = iv.IV2SLS(data["y"], controls, data[["x", "v"]], columns).fit()
    rows = res.compare_lewbel("y")
    assert_allclose(rows["lewbel_estimate"], theirs.params[["x", "v"]], rtol=1e-8)
    assert_allclose(rows["first_stage_f"], theirs.first_stage.diagnostics["f.stat"] / 4, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_a_skewed_measurement_error_makes_the_verdict_inconclusive():
    res = fit(sample(3000, 1, noise=0.9))
    assert res.checks.loc["Lewbel", "status"] == "inconclusive"
    message = res.verdicts.loc["y", "message"]
    assert "is symmetric" in message and "does not depend on the controls" in message
    assert "Lewbel" not in res.verdicts.loc["x", "message"]
    row = res.compare_lewbel("y").loc["x"]
    assert abs(row["lewbel_estimate"] - 0.5) < 2.5 * row["lewbel_std_err"]
    assert row["estimate"] < 0.5 - 3 * row["std_err"]


def test_weak_instruments_say_nothing():
    res = fit(sample(slope=0))
    assert "Lewbel" not in res.checks.index
    assert res.compare_lewbel("y").loc["x", "effective_f"] < 3
    assert res.sensitivity("y", "x").tidy().set_index("variant").loc["Lewbel", "doubtful"]


@allow_weak
@pytest.mark.parametrize("rows", [2, 3, 10])
def test_small_cells_are_not_strong(rows):
    data = sample(600, slope=0).assign(cell=np.arange(600) // rows)
    row = fit(data, "u + C(cell)", checks=False).compare_lewbel("y").loc["x"]
    assert max(row["first_stage_f"], row["effective_f"]) < 10


def test_a_rare_dummy_is_not_strong():
    data = sample(slope=0).assign(rare=np.arange(1500) < 2)
    row = fit(data, "u + rare").compare_lewbel("y", "rare").loc["x"]
    assert max(row["first_stage_f"], row["effective_f"]) < 10


def test_the_check_leaves_many_dummies_out_however_they_are_made():
    data = sample(3000)
    ready = data.join(pd.get_dummies(data["g"], prefix="d", dtype=float, drop_first=True))
    for res in fit(data, "C(g) + z + u"), fit(ready, " + ".join([*ready.columns[7:], "z", "u"])):
        own = res.compare_lewbel("y", ["z"]).loc["x"]  # the one that a variance depends on
        assert res.checks.loc["Lewbel", "pvalue"] == pytest.approx(own["pvalue"])
        assert res.compare_lewbel("y").loc["x", "effective_f"] < own["effective_f"] / 3


def test_the_order_and_coding_of_many_controls_play_no_part():
    data, rng = sample(3000), np.random.default_rng(1)
    idle = pd.DataFrame(rng.integers(2, size=(3000, 20))).add_prefix("d")
    data = data.join(idle).assign(third=pd.qcut(data["z"], 3, labels=False))
    fits = (
        fit(data, " + ".join([*idle, "u", "C(third)"])),
        fit(data.assign(**(1 + idle)), " + ".join(["C(third, Sum)", "I(-u)", *idle])),
    )
    first, second = (res.checks.loc["Lewbel", "pvalue"] for res in fits)
    assert first == pytest.approx(second)


def test_absorbed_effects_equal_dummies_and_units_play_no_part():
    data = sample()
    rows = {"cov_kwds": {"maxlags": 0}}
    dummies = fit(data, "z + u + C(h)").compare_lewbel("y", ["z", "u"])
    assert_allclose(fit(data, "z + u | h", **rows).compare_lewbel("y"), dummies, rtol=1e-7)
    moved = data.assign(z=1e6 + 1e3 * data["z"], u=1e-7 * data["u"])
    assert_allclose(fit(moved, "z + u | h", **rows).compare_lewbel("y"), dummies, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_a_control_that_follows_the_units_length_is_not_used_unasked():
    lengths = np.tile([3, 30], 300)
    data = sample(lengths.sum(), slope=0).assign(unit=np.repeat(np.arange(600), lengths))
    data["z"] += 10 * np.repeat(lengths == 3, lengths)
    res = fit(data, "z + u | unit")
    with pytest.warns(UserWarning, match="controls 'z' are related to the number of rows"):
        res.compare_lewbel("y")
    shown = res.sensitivity("y", "x").tidy().set_index("variant").loc["Lewbel", "estimate"]
    assert shown == res.compare_lewbel("y", "u").loc["x", "lewbel_estimate"]


@pytest.mark.parametrize("options", [{}, {"cov_type": "HAC"}])
def test_rows_that_are_too_many_to_hold_give_the_same(monkeypatch, options):
    data = sample(5000)
    held = fit(data, weights="w", **options).compare_lewbel("y")
    monkeypatch.setattr(instruments, "MOST_CELLS_HELD", 0)
    monkeypatch.setattr("hocsem.core.arrays.BLOCK_CELLS", 1)
    assert_allclose(fit(data, weights="w", **options).compare_lewbel("y"), held, rtol=1e-8)


@pytest.mark.parametrize("groups", [None, "g", ["g", "h"]])
def test_dask_equals_pandas_and_is_saved(groups, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    options = {"cov_type": "delta", "cov_kwds": {"groups": groups}} if groups else {}
    data = sample()
    ours, theirs = (fit(rows, weights="w", **options) for rows in (dd.from_pandas(data, 2), data))
    ours.save(tmp_path / "fit")
    loaded = hocsem.load(tmp_path / "fit")
    same_numbers(loaded, theirs)
    assert_allclose(loaded.compare_lewbel("y"), theirs.compare_lewbel("y"), rtol=1e-7)
    assert list(loaded.checks["status"]) == list(theirs.checks["status"])
    with pytest.raises(ValueError, match="saved without"):
        loaded.compare_lewbel("y", "z")


def test_dask_is_read_twice_more_for_all_the_equations(monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    from hocsem.estimation.first_stage.partitioned import Queue

    data = sample().assign(v=skewed(np.random.default_rng(5), 1500))
    model = hocsem.HOCSystem.from_formula("y + x + v ~ z + u", dd.from_pandas(data, 2))
    res, passes, take = (
        model.fit(recursive=["v", "x", "y"], checks=False, cov_type="delta"),
        [],
        Queue.take_sums,
    )
    _ = res.bse, res._checks.identified_units()
    monkeypatch.setattr(Queue, "take_sums", lambda *given: passes.append(take(*given)))
    res._checks.outcome("Lewbel")
    assert len(passes) == 2


def test_it_says_where_it_does_not_apply(frame):
    free = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame).fit(cov_type="delta")
    res = fit(sample())
    for result, equation in (free, "q"), (res, "x"):
        with pytest.raises(ValueError, match="come earlier in a causal order"):
            result.compare_lewbel(equation)
    with pytest.raises(ValueError, match="at least one control"):
        fit(sample(slope=0).eval("x = x - z"), "1", checks=False).compare_lewbel("y")
    for by, words in {"x": "left-hand", "Intercept": "constant", "zz": "Unknown term"}.items():
        with pytest.raises(ValueError, match=words):
            res.compare_lewbel("y", by)
