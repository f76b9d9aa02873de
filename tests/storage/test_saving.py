import datetime
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.storage import archive, schema
from tests.support import ROOT, SIGNS, factor_data, var_data

FROZEN = Path(__file__).parent / "version_1"
FORMULA = "np.arcsinh(q / 99) + p ~ bs(x, knots=knots) + center(z) * C(g, Sum) + np.abs(z - 4)"


def copies(item, tmp_path):
    item.save(tmp_path / "saved", data=True)
    return hocsem.load(tmp_path / "saved"), pickle.loads(pickle.dumps(item))


def test_a_fresh_process_prints_and_predicts_the_same(frame, tmp_path):
    model = hocsem.HOCSystem.from_formula(FORMULA, frame[:400], eval_env={"knots": [-1, 1]})
    result = model.fit(cov_type="bootstrap", cov_kwds={"reps": 49}).label(names={"p": "supply"})
    result.save(tmp_path / "r.hocsem")
    (tmp_path / "r.pickle").write_bytes(pickle.dumps(result))
    frame[:5].to_json(tmp_path / "new.json", double_precision=15)
    script = f"""
import pickle, sys, pandas
sys.path.insert(0, {str(ROOT)!r})
for r in pickle.load(open("r.pickle", "rb")), __import__("hocsem").load("r.hocsem"):
    print(r.summary(), r.predict(pandas.read_json("new.json")).round(8))
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout == 2 * f"{result.summary()} {result.fittedvalues[:5].round(8)}\n", run.stderr


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "jackknife"},
        {"cov_type": "HAC"},
        {"method": "eigen", "order": (3, 4)},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(1200) % 99}},
    ],
)
@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_a_loaded_system_can_do_everything(frame, tmp_path, options, no_unasked_draws):
    result = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame).fit(**options)
    for copy in copies(result, tmp_path):
        assert str(copy.summary()) == str(result.summary())
        pd.testing.assert_frame_equal(
            copy.label(signs=SIGNS).tidy(), result.label(signs=SIGNS).tidy()
        )
        assert copy.robust_conf_set("q", "p") == result.robust_conf_set("q", "p")
        assert copy.model.fit(**options).params.equals(result.params)


@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_every_other_kind_of_result(var_fit, card_fit, tmp_path):
    partial = hocsem.HOCVAR(var_data(600), lags="bic", trend="ct").fit(n_shocks=2)
    for item in (var_fit, partial, hocsem.HOCFactor(factor_data()).fit()):
        assert all(str(copy.summary()) == str(item.summary()) for copy in copies(item, tmp_path))
    for item in (
        var_fit.irf(3, scale="unit").bootstrap(39),
        var_fit.fevd(3),
        var_fit.historical_decomposition(),
        hocsem.compare([card_fit]),
        card_fit.equation("educ"),
    ):
        for copy in copies(item, tmp_path):
            pd.testing.assert_frame_equal(copy.tidy(), item.tidy())
            assert repr(copy) == repr(item)
    test = card_fit.t_test("educ, lwage")
    assert all(repr(copy) == repr(test) for copy in copies(test, tmp_path))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-03-01", periods=1200, tz="Europe/London", name="day"),
        pd.date_range("1900-01-01", periods=1200, freq=pd.offsets.MonthEnd()),
        pd.period_range("1900Q1", periods=1200, freq="Q-MAR"),
        pd.MultiIndex.from_product(
            [["a", "b"], pd.date_range("2000", periods=600)], names=["x", None]
        ),
        pd.CategoricalIndex(["b", "a"] * 600, ["b", "a"], ordered=True),
        pd.Index([1, "a", None, (1, 2)] * 300),
        pd.Index([1, 2, None] * 400, dtype="Int64"),
        pd.Index([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)] * 600),
        pd.interval_range(0, 1200),
        pd.timedelta_range("1D", periods=1200),
    ],
)
def test_any_index_survives(frame, tmp_path, labels):
    result = hocsem.HOCSystem.from_formula("q + p ~ x + z", frame.set_axis(labels)).fit(
        cov_type="delta"
    )
    index = copies(result, tmp_path)[0].resid.index
    pd.testing.assert_index_equal(index, labels)
    assert getattr(index, "freq", None) == getattr(labels, "freq", None)


def test_levels_that_are_dates_or_intervals_survive(frame, tmp_path):
    data = frame.assign(
        day=pd.to_datetime(frame["z"], unit="D"), band=pd.cut(frame["x"], [-9, 0, 9])
    )
    result = hocsem.HOCSystem.from_formula("q + p ~ x + C(day) + band", data).fit()
    assert_allclose(copies(result, tmp_path)[0].predict(data[:3]), result.fittedvalues[:3])


def test_the_callers_function_is_asked_for_and_checked(frame, tmp_path):
    result = hocsem.HOCSystem.from_formula(
        "q + p ~ mine(x) + z", frame, eval_env={"mine": lambda v: v / 2}
    ).fit()
    copy = copies(result, tmp_path)[0]
    assert copy.tidy().equals(result.tidy())
    with pytest.raises(ValueError, match="Define or import 'mine' as it was"):
        copy.predict(frame)

    def predict_with(mine):
        return copy.predict(frame)

    assert_allclose(predict_with(lambda v: v * 0.5), result.fittedvalues)
    with pytest.raises(ValueError, match="'mine' has changed"):
        predict_with(lambda v: v / 3)


def test_the_state_is_plain_data_without_private_paths(card_fit, tmp_path):
    stream = pickle.dumps(card_fit)
    words = {argument for _, argument, _ in pickletools.genops(stream) if isinstance(argument, str)}
    assert words == {"hocsem", "load"}
    card_fit.save(tmp_path / "r")
    state = zipfile.ZipFile(tmp_path / "r").read("state.json").decode()
    assert json.loads(state)["format_version"] == schema.FORMAT_VERSION
    assert "hocsem." not in state
    assert "pandas" not in state


def test_a_failed_write_leaves_the_old_file(card_fit, var_fit, tmp_path, monkeypatch):
    card_fit.save(tmp_path / "r")

    def full_disk(*_, **__):
        raise OSError("No space left")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        var_fit.save(tmp_path / "r")
    assert [path.name for path in tmp_path.iterdir()] == ["r"]
    assert hocsem.load(tmp_path / "r").nobs == 3010


def test_newer_and_damaged_files_get_clear_errors(card_fit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        card_fit.save(tmp_path / "r")
    with pytest.raises(ValueError, match="version 99, from a newer hocsem.*Upgrade"):
        hocsem.load(tmp_path / "r")
    with pytest.raises(ValueError, match="not a saved hocsem result"):
        hocsem.load((tmp_path / "r").read_bytes()[:500])


def test_the_stored_names_are_those_of_the_format_version():
    """Changing them needs a new version, a migration and a new folder of frozen files."""
    frozen = FROZEN.with_name(f"version_{schema.FORMAT_VERSION}") / "fields.json"
    stored = {tag: sorted(fields) for tag, fields in schema.SCHEMA.items()}
    assert stored == json.loads(frozen.read_text())


def test_version_1_files_still_open():
    """The files are never rewritten. expected.json holds what they gave when they were saved."""
    expected = json.loads((FROZEN / "expected.json").read_text())
    system, bands, factor = (
        hocsem.load(FROZEN / f"{name}.hocsem") for name in ("system", "responses", "factor")
    )
    new = pd.DataFrame({"x": [0.5, -1], "z": [3, 8], "g": ["v", "u"]})
    var = pickle.loads((FROZEN / "var.pickle").read_bytes())
    found = {
        "intervals": system.conf_int(),
        "predictions": system.predict(new),
        "responses": bands.irfs,
        "upper": bands.upper,
        "loadings": factor.loadings,
        "loadings_bse": factor.bse,
        "forecast": var.forecast(2),
        "impact_bse": var.impact_bse,
    }
    assert found.keys() == expected.keys()
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-8, err_msg=name)
    assert "demand" in str(system.summary())
    assert str(var.forecast(1).index[0]) == "2010Q1"
    others = [
        hocsem.load(FROZEN / f"{name}.hocsem") for name in ("shares", "history", "comparison")
    ]
    assert [len(item.tidy()) for item in others] == [27, 1791, 2]


@pytest.mark.parametrize(("version", "count"), [(2, 6), (3, 5), (4, 6), (5, 7), (6, 4), (7, 5)])
def test_later_versions_files_still_open(version, count):
    """The files are never rewritten. Each has beside it the table that it gave when saved."""
    paths = sorted(FROZEN.with_name(f"version_{version}").glob("*.hocsem"))
    assert len(paths) == count
    for path in paths:
        expected = pd.read_csv(path.with_suffix(".csv"))
        found = hocsem.load(path).tidy().select_dtypes("number")
        assert_allclose(found, expected[found.columns], rtol=1e-7, atol=1e-12, err_msg=path.name)


def test_frozen_results_can_still_be_worked_with():
    summary = str(hocsem.load(FROZEN.with_name("version_3") / "partitioned.hocsem").summary())
    assert "cluster (40 groups)" in summary
    named = hocsem.load(FROZEN.with_name("version_3") / "rules.hocsem")
    assert list(named.irf(1).bootstrap(39).agreement) == ["news", "main", "boom"]
    panel = hocsem.load(FROZEN.with_name("version_2") / "panel.hocsem")
    assert_allclose(panel.influence().sum(), 0, atol=1e-6)
    assert "Imposed: the order p -> q, and q:z = 0." in str(panel.summary())
