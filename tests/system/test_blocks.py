"""`recursive` with blocks, within which there may be feedback."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import hocsem
from tests.support import DELTA, allow_weak, same_numbers, skewed

BLOCKS = [["a", "b"], "y"]
TRUTH = {("a", "b"): -0.6, ("b", "a"): 0.4, ("y", "a"): 0.7, ("y", "b"): -0.3}


def economy(n=4000, seed=0, feedback=0.0):
    """a and b affect each other, and both affect y, whose own error is normal."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    errors = np.vstack([skewed(rng, 2, n), rng.normal(size=n)]) + 0.5 * rng.normal(size=n)
    rows = [[1, 0.6, -feedback], [-0.4, 1, 0], [-0.7, 0.3, 1]]
    a, b, y = np.linalg.solve(rows, errors + [x, z, -x])
    return pd.DataFrame({"y": y, "a": a, "b": b, "x": x, "z": z, "g": np.arange(n) % 80})


def fit(data, formula="y + a + b ~ x + z", recursive=BLOCKS, **options):
    return hocsem.HOCSystem.from_formula(formula, data).fit(recursive=recursive, **DELTA | options)


@pytest.fixture(scope="module")
def data():
    return economy()


@pytest.fixture(scope="module")
def res(data):
    return fit(data)


def test_the_estimate_solves_its_moment_conditions(res):
    y, a, b = res.resid.to_numpy().T

    def moments(slopes):
        first, second = a - slopes[0] * b, b - slopes[1] * a
        last = y - slopes[2] * a - slopes[3] * b
        pairs = (first, second), (second, first), (last, first), (last, second)
        return [np.mean(one * other**2) for one, other in pairs]

    expected = fsolve(moments, list(TRUTH.values()), xtol=1e-12)
    assert_allclose(res.params[list(TRUTH)], expected, rtol=1e-7)
    assert np.abs((expected - list(TRUTH.values())) / res.bse[list(TRUTH)]).max() < 3
    assert ("a", "y") not in res.params and ("b", "y") not in res.params
    assert (res.verdicts["status"] == "passed").all()
    assert "the order (a, b) -> y" in str(res.summary())


def test_the_standard_errors_agree_with_the_jackknife(data):
    delta, jackknife = (fit(data, cov_type=kind).bse for kind in ("delta", "jackknife"))
    assert_allclose(delta, jackknife, rtol=0.1)


def test_the_block_alone_gives_the_same_equations(data, res):
    alone = hocsem.HOCSystem.from_formula("a + b ~ x + z", data).fit(cov_type="delta")
    assert_allclose(res.params[alone.params.index], alone.params, rtol=1e-7)
    assert_allclose(res.bse[alone.params.index], alone.bse, rtol=1e-6)


@pytest.mark.parametrize("formula", ["b + y + a ~ x + z", "a + b + y ~ x + z"])
@pytest.mark.parametrize("blocks", [[("b", "a"), ["y"]], ({"a", "b"}, "y")])
def test_no_order_of_writing_matters(data, res, formula, blocks):
    other = fit(data, formula, blocks)
    assert_allclose(other.params[res.params.index], res.params, rtol=1e-7)
    assert_allclose(other.verdicts["pvalue"][["y", "a", "b"]], res.verdicts["pvalue"], rtol=1e-5)


def test_blocks_of_one_are_an_order_and_one_block_is_no_restriction(frame):
    model = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame)
    same_numbers(model.fit(recursive=[["q", "p"]], cov_type="delta"), model.fit(cov_type="delta"))
    plain, nested = (
        model.fit(recursive=own, checks=False, cov_type="delta")
        for own in (["q", "p"], [["q"], ["p"]])
    )
    same_numbers(plain, nested)


@pytest.mark.filterwarnings("error")
def test_signs_name_the_equations_within_a_block_and_no_further(res):
    swapped = res.label(signs={"a": {"b": "+"}})
    assert swapped.params["a", "b"] == pytest.approx(1 / res.params["b", "a"])
    assert_allclose(swapped.params["y"], res.params["y"])
    assert_allclose(swapped.bse["y"], res.bse["y"])
    assert swapped.test_identification("a").statistic == res.test_identification("b").statistic
    with pytest.raises(hocsem.LabelingError):
        res.label(signs={"y": {"a": "-"}})
    with pytest.raises(hocsem.LabelingError, match="contradicts"):
        res.label(causal_order=["y", "a", "b"])


def test_a_block_may_come_last():
    rng = np.random.default_rng(1)
    errors = skewed(rng, 3, 20_000) + 0.4 * rng.normal(size=20_000)
    rows = np.array([[1, 0, 0], [-0.5, 1, 0.6], [0.3, -0.4, 1]])
    data = pd.DataFrame(np.linalg.solve(rows, errors).T, columns=["w", "a", "b"])
    assert_allclose(fit(data, "w + a + b ~ 1", ["w", ["a", "b"]]).structural, rows, atol=0.06)


@allow_weak
def test_feedback_from_the_last_variable_is_noticed():
    rng = np.random.default_rng(2)
    rows = [[1, 0.6, -0.3], [-0.4, 1, 0], [-0.7, 0.3, 1]]
    data = pd.DataFrame(np.linalg.solve(rows, skewed(rng, 3, 4000)).T, columns=["a", "b", "y"])
    res = fit(data, "y + a + b ~ 1", checks=False)
    assert res.test_restrictions().df == 2 and res.test_restrictions().pvalue < 1e-6
    assert res.verdicts.loc["y", "status"] != "passed"


def test_with_instruments_clusters_weights_and_saving(data, tmp_path, no_unasked_draws):
    data = data.assign(w=1 + data["g"] % 3)
    model = hocsem.HOCSystem.from_formula("y + a + b ~ x + z | g", data, weights="w")
    res = model.fit(
        recursive=BLOCKS, exclude={"a": ["z"]}, cov_type="delta", cov_kwds={"groups": "g"}
    )
    assert np.abs((res.params[list(TRUTH)] - list(TRUTH.values())) / res.bse[list(TRUTH)]).max() < 3
    assert res.compare_iv("a").loc["b", "effective_f"] > 100
    res.save(tmp_path / "fit")
    loaded = hocsem.load(tmp_path / "fit")
    same_numbers(loaded, res)
    assert str(loaded.summary()) == str(res.summary())


def test_the_other_tools_keep_the_blocks(data, res):
    rows = res.sensitivity("y", "a").tidy().set_index("variant")
    assert abs(rows.loc["1% of each tail cut", "estimate"] - 0.7) < 0.25
    assert rows.loc["Lewbel", "doubtful"]
    drawn = fit(data, cov_type="bootstrap", cov_kwds={"reps": 99, "scheme": "pairs"})
    assert_allclose(drawn.bse, res.bse, rtol=0.35)


def test_dask_gives_the_same_numbers(data, res):
    dd = pytest.importorskip("dask.dataframe")
    same_numbers(fit(dd.from_pandas(data, 2), checks=False), res, 1e-6)


@pytest.mark.parametrize("bad", [[["a", "b"]], [["a", "b"], "a", "y"], [[], ["a", "b"], "y"]])
def test_each_variable_is_listed_once(data, bad):
    with pytest.raises(ValueError, match="each of 'y', 'a', 'b' once"):
        fit(data, recursive=bad)


def test_a_later_equation_survives_a_block_with_no_real_solution(tmp_path):
    rng = np.random.default_rng(0)
    point = rng.exponential(size=3000) * np.exp(2j * np.pi * rng.integers(3, size=3000) / 3)
    shared = rng.normal(size=3000)
    a, b = point.real + shared / 2, point.imag  # three skewed directions, in two variables
    data = pd.DataFrame({"y": a - b + shared + rng.exponential(size=3000), "a": a, "b": b})
    with pytest.raises(hocsem.IdentificationError):
        hocsem.HOCSystem(data[["a", "b"]]).fit()
    with pytest.warns(hocsem.WeakIdentificationWarning, match="'a', 'b' has no real solution"):
        res = hocsem.HOCSystem(data).fit(recursive=BLOCKS, cov_type="delta")
    assert res.verdicts["status"].tolist() == ["passed", "failed", "failed"]
    assert (np.abs(res.params["y"][["a", "b"]] - [1, -1]) < 2 * res.bse["y"][["a", "b"]]).all()
    assert res.bse[["a", "b"]].isna().all()
    res.save(tmp_path / "fit")
    same_numbers(hocsem.load(tmp_path / "fit"), res)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [0, 2, 7])
def test_the_errors_of_a_block_do_not_merge(seed):
    rng = np.random.default_rng(seed)
    g, shared = 1.0 * (rng.normal(size=3000) > 0), rng.normal(size=3000)
    a = rng.exponential(size=3000) - 1 + shared
    y = a + 0.5 * a * g + shared + rng.exponential(size=3000)
    data = pd.DataFrame({"y": y, "a": a, "b": a * g})
    res = hocsem.HOCSystem(data, g).fit(recursive=BLOCKS, cov_type="delta", checks=False)
    assert np.abs(res.params["y"][["a", "b"]] - [1, 0.5]).max() < 0.35
