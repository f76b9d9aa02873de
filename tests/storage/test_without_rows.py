"""A saved system or factor model holds no rows, and a pickle holds only those that were used."""

import io
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem import HOCFactor, HOCSystem
from tests.support import SIGNS, factor_data, market, var_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FEW = {"reps": 49}


@pytest.fixture(scope="module")
def data():
    rows = market(600)
    rows = rows.assign(firm=rows.index // 10, t=rows.index % 10, w=1.0 + rows.index % 3)
    return rows.assign(secret="NOT-IN-THE-MODEL").set_axis([f"person{i}" for i in range(600)])


def halved(values):
    return values / 2


def contents(blob):
    with zipfile.ZipFile(io.BytesIO(blob)) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def saved(item, tmp_path, **options):
    """What is loaded again, and all that the file holds."""
    item.save(tmp_path / "file", **options)
    return hocsem.load(tmp_path / "file"), contents((tmp_path / "file").read_bytes())


def rows_in(blob, data):
    """The rows that have a value in the file. A spline's knots are values too, so `x` is spared."""
    return sum(any(value.tobytes() in blob for value in row) for row in data[["q", "p"]].to_numpy())


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("q + p ~ x + z + g", {}, {"cov_kwds": FEW}),
        ("q + p ~ x + z", {"weights": "w"}, {"cov_type": "jackknife"}),
        ("q + p ~ x + z | firm + t", {"weights": "w"}, {"cov_kwds": FEW, "exclude": {"q": ["z"]}}),
        ("q + p ~ x + z | firm:g", {}, {"cov_type": "delta", "order": 4}),
        ("q + p ~ x + z", {}, {"cov_type": "delta", "cov_kwds": {"groups": ["firm", "t"]}}),
        ("q + p ~ x + z", {}, {"cov_type": "delta", "recursive": ["p", "q"]}),
        ("q + p ~ x + z", {}, {"cov_type": "delta", "method": "likelihood", "uncorrelated": True}),
        ("q + p ~ x + z", {}, {"cov_type": "delta", "method": "phase"}),
        ("q + p ~ x + z", {}, {"cov_type": "delta", "method": "eigen", "checks": False}),
        ("q + p ~ bs(x, df=4) + center(z) + standardize(w)", {}, {"cov_type": "delta"}),
        ("q + p ~ cr(x, df=3, constraints='center') + halved(z)", {}, {"cov_type": "delta"}),
        ("q + p ~ I(x - x.mean()) + z + q.groupby(firm).shift(1)", {}, {"cov_type": "delta"}),
    ],
)
def test_its_summary_tables_and_predictions_survive(data, tmp_path, formula, model, options):
    result = HOCSystem.from_formula(formula, data, **model).fit(**options)
    result = result.label(names={"q": "demand"})
    loaded, blob = saved(result, tmp_path)
    assert rows_in(blob, data) == 0 and blob.count(b"person") <= 5  # a message may name a few
    assert str(loaded.summary()) == str(result.summary())
    assert str(hocsem.compare([loaded], stars=True)) == str(hocsem.compare([result], stars=True))
    for name in ("verdicts", "checks", "structural"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
    pd.testing.assert_frame_equal(loaded.tidy(0.1), result.tidy(0.1), check_exact=True)
    assert (loaded.df_resid, repr(loaded.t_test("demand:p"))) == (
        result.df_resid,
        repr(result.t_test("demand:p")),
    )
    new = data.loc[result.resid.index[:50]].reset_index(drop=True)
    assert_allclose(loaded.predict(new), result.predict(new), atol=1e-9)
    assert_allclose(*(own.equation("q").predict(new) for own in (loaded, result)), atol=1e-9)
    again = saved(loaded.label(names={"p": "supply"}), tmp_path)[0]
    assert again.params["supply"].equals(result.params["p"])


def test_the_file_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for nobs in (2000, 20_000):
        rows = market(nobs).assign(firm=np.arange(nobs) % 100)
        result = HOCSystem.from_formula("q + p ~ center(x) + z.shift(1)", rows).fit(
            cov_type="delta", cov_kwds={"groups": "firm"}
        )
        sizes.append(len(saved(result, tmp_path)[1]))
    assert sizes[1] < 1.1 * sizes[0] < 30_000


def test_what_needs_the_rows_says_so_and_data_keeps_them(data, tmp_path):
    result = HOCSystem.from_formula("q + p ~ x.groupby(firm).cumsum() + z", data).fit(cov_kwds=FEW)
    loaded, (whole, blob) = saved(result, tmp_path)[0], saved(result, tmp_path, data=True)
    assert rows_in(blob, data) == len(data) and b"NOT-IN-THE-MODEL" not in blob
    for call in (
        lambda r: r.resid,
        lambda r: r.predict(),
        lambda r: r.predict(data),
        lambda r: r.first_stage,
        lambda r: r.influence(),
        lambda r: r.wald_test("q:z, p:z"),
        lambda r: r.robust_conf_set("q", "p"),
        lambda r: r.label(signs=SIGNS).bse,
        lambda r: r.model.fit(),
        lambda r: r.model.endog,
    ):
        with pytest.raises(ValueError, match=r"save\(path, data=True\)"):
            call(loaded)
        call(whole)


def test_every_other_part_of_a_system_and_a_factor_model(data, tmp_path):
    result = HOCSystem.from_formula("q + p ~ x + z", data).fit(cov_kwds=FEW)
    for item in (result.model, result.equation("q"), result.confounding("q", "p")):
        loaded, blob = saved(item, tmp_path)
        assert rows_in(blob, data) == 0 and repr(loaded) == repr(item)
    for noise in (0.3, 0):
        rows = factor_data(1500, noise=noise)
        factors = HOCFactor(rows).fit(cov_kwds=FEW)
        loaded, blob = saved(factors, tmp_path)
        assert rows["a"].to_numpy()[7].tobytes() not in blob
        assert str(loaded.summary()) == str(factors.summary())


def test_a_var_keeps_its_series(tmp_path):
    result = hocsem.HOCVAR(var_data(200), lags=1).fit(cov_type="delta")
    assert saved(result, tmp_path)[0].forecast(2).equals(result.forecast(2))
    assert saved(result.model, tmp_path)[0].endog.equals(result.model.endog)


@pytest.mark.parametrize("rest", ["", "| id", "+ C(g) + center(z) + x.groupby(firm).shift(1)"])
def test_a_pickle_holds_no_unused_column_or_excluded_row(data, rest):
    ids = pd.Categorical("firm" + data["firm"].astype(str))
    rows = data.assign(id=ids).set_axis(pd.CategoricalIndex(data.index))
    model = HOCSystem.from_formula(f"q + p ~ x {rest}", rows, subset=np.arange(600) < 400)
    for item in (model, model.fit(cov_type="delta")):
        blob = pickle.dumps(item)
        assert rows_in(blob, data[400:]) == 0
        assert not any(text in blob for text in (b"NOT-IN-THE-MODEL", b"person599", b"firm59"))
    assert pickle.loads(pickle.dumps(model)).endog.shape == model.endog.shape


def test_a_loaded_result_imports_nothing(data, tmp_path, monkeypatch):
    (tmp_path / "my_terms.py").write_text("def doubled(values):\n    return 2 * values\n")
    monkeypatch.syspath_prepend(tmp_path)
    names = {"doubled": __import__("my_terms").doubled}
    model = HOCSystem.from_formula("q + p ~ doubled(x) + z", data, eval_env=names)
    model.fit(cov_type="delta").save(tmp_path / "fit")
    del sys.modules["my_terms"]
    loaded = hocsem.load(tmp_path / "fit")
    with pytest.raises(ValueError, match="Define or import 'doubled'"):
        loaded.predict(data)
    assert "my_terms" not in sys.modules
    __import__("my_terms")
    assert loaded.predict(data).notna().all(axis=None)
