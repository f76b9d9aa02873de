"""A Dask frame gives what the same rows give in pandas."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hocsem
from hocsem.inputs.partitioned import partitions
from tests.support import CARD_FORMULA, DELTA, SIGNS, market

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

FORMULA = "q + np.arcsinh(p / 50) ~ x * g + I(z**2) + z + (z > 6)"
CLUSTERED = {"cov_type": "delta", "cov_kwds": {"groups": "firm"}}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def messy(n=1500):
    """Sorted by a level, with holes, zero weights, and clusters both local and scattered."""
    rng = np.random.default_rng(1)
    frame = market(n).sort_values("g", ignore_index=True)
    firm = np.where(rng.random(n) < 0.7, np.arange(n) // 6, 1000 + rng.integers(40, size=n))
    frame = frame.assign(firm=firm, year=rng.integers(35, size=n), w=rng.integers(5, size=n) / 3)
    frame.loc[rng.choice(n, 30), "z"] = np.nan
    frame.loc[400:419, "x"] = np.nan
    return frame


def split(frame, cuts=(0, 0, 1, 400, 420, 420, 1100)):
    """Partitions that are empty, of one row, all incomplete, and without some level."""
    parts = [frame.iloc[a:b] for a, b in zip(cuts, [*cuts[1:], None], strict=True)]
    return dd.from_delayed(
        [dask.delayed(part) for part in parts], meta=frame[:0], verify_meta=False
    )


def both(frame, formula=FORMULA, data=None, weights=None, **options):
    data = split(frame) if data is None else data
    return [
        hocsem.HOCSystem.from_formula(formula, d, weights=weights).fit(**DELTA | options)
        for d in (data, frame)
    ]


def assert_same(ours, theirs, rtol=1e-9):
    pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy(), rtol=rtol, atol=1e-13)
    pd.testing.assert_frame_equal(ours.checks.iloc[:, :2], theirs.checks.iloc[:, :2], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", **CLUSTERED},
        {"cov_type": "delta", "cov_kwds": {"groups": ["year", "firm"]}},
        {"recursive": ["p", "q"], "exclude": {"q": ["z"]}, "weights": "w"},
        {"method": "phase"},
        {"method": "eigen", "order": (3, 4)},
    ],
    ids=str,
)
def test_estimates_errors_and_checks_equal_pandas(options):
    frame = messy()
    assert_same(*both(frame, "q + p ~ x + z + g", split(frame, (0, 0, 400, 420)), **options))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_check_that_needs_a_bootstrap_is_inconclusive():
    options = {"uncorrelated": True, "cov_kwds": {"groups": "year"}}
    ours, theirs = both(messy(), "q + p ~ x + z + g", **options)
    assert_allclose(ours.bse, theirs.bse)
    assert ours.checks.loc["correlation", "status"] == "inconclusive"
    assert "fit in pandas" in ours.checks.loc["correlation", "message"]


@pytest.fixture(scope="module")
def pair():
    with dask.config.set(scheduler="synchronous"):
        fits = both(messy(), weights="w", **CLUSTERED)
        return [
            fit.label(signs={"q": {"np.arcsinh(p / 50)": "-"}}, names={"q": "demand"})
            for fit in fits
        ]


def test_row_wise_terms_labels_and_the_summary(pair):
    assert_same(*pair)
    ours, theirs = (" ".join(re.sub("[-=]{9,}", "", str(fit.summary())).split()) for fit in pair)
    assert ours.partition(" Tests ")[0] == theirs.partition(" Tests ")[0]
    assert "Dropped (zero weight)" in str(pair[0].summary())


def test_row_level_outputs_are_lazy_and_equal(pair):
    ours, theirs = pair
    new = messy()[["x", "z", "g"]]
    outputs = (
        lambda r: r.resid,
        lambda r: r.fittedvalues,
        lambda r: r.shocks,
        lambda r: r.influence(),
        lambda r: r.model.exog,
        lambda r: r.predict(split(new) if r is ours else new),
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too soon")):
        lazy = [output(ours) for output in outputs if output is not outputs[3]]
    lazy.insert(3, outputs[3](ours))
    for found, output in zip(lazy, outputs, strict=True):
        assert_allclose(found.compute(), output(theirs), atol=1e-9)
        assert found.compute().index.equals(output(theirs).index)


@pytest.mark.parametrize("options", [{}, CLUSTERED])
def test_a_wild_row_is_named_and_refitted_without(options):
    frame = messy()
    frame.loc[700, "q"] = -990
    with pytest.warns(hocsem.SpecificationWarning, match="row 700"):
        ours, theirs = both(frame, "q + p ~ x + z", dd.from_pandas(frame, 3), **options)
    assert ours.checks.loc["influence", "message"] == theirs.checks.loc["influence", "message"]


@pytest.mark.parametrize(
    "formula",
    [
        "q + p ~ 1",
        "q + p ~ 0 + g + x",
        "q + p ~ 0 + x",
        "q + p ~ t + I(t**2) + I(2 * t) + one + C(z)",
    ],
)
def test_intercepts_and_redundant_or_badly_scaled_controls(formula, monkeypatch):
    monkeypatch.setattr(partitions, "SLICE_CELLS", 3000)
    frame = messy().assign(t=lambda d: 1990.0 + d["year"], one=lambda d: d.index == 5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours, theirs = both(frame, formula, dd.from_pandas(frame, 2), checks=False)
    messages = [str(w.message) for w in caught]
    assert messages[: len(messages) // 2] == messages[len(messages) // 2 :]
    pd.testing.assert_frame_equal(ours.tidy().iloc[:, :4], theirs.tidy().iloc[:, :4], rtol=1e-8)


def test_parquet_files_with_categories_and_an_index(card, tmp_path):
    pytest.importorskip("pyarrow")
    frame = card.assign(
        kind=pd.Categorical(card["married"].map({1: "one"}).fillna("other"), ["other", "one"])
    )
    dd.from_pandas(frame.set_index("id"), 5).to_parquet(tmp_path)
    data, formula = dd.read_parquet(tmp_path), CARD_FORMULA + " + kind + id"
    ours, theirs = both(frame, formula, data, cov_type="delta", cov_kwds={"groups": "id"})
    assert_same(*(fit.label(causal_order=["educ", "lwage"]) for fit in (ours, theirs)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [CLUSTERED, {"recursive": ["p", "q"], "checks": False}])
def test_a_result_saves_without_its_rows(options, tmp_path):
    frame = messy(20_000)
    result = hocsem.HOCSystem.from_formula("q + p ~ x + z + g", dd.from_pandas(frame, 2)).fit(
        **DELTA | options
    )
    result = result.label(causal_order=["p", "q"])
    result.save(tmp_path / "r")
    assert (tmp_path / "r").stat().st_size < 12_000
    for loaded in (hocsem.load(tmp_path / "r"), pickle.loads(pickle.dumps(result))):
        assert str(loaded.summary(0.1)) == str(result.summary(0.1))
        pd.testing.assert_frame_equal(loaded.checks, result.checks)
        assert loaded.t_test("q:x = 0.5").pvalue == result.t_test("q:x = 0.5").pvalue
        assert_allclose(loaded.predict(frame[:5]), result.predict(frame[:5]))
        assert "demand" in str(loaded.label(names={"q": "demand"}).summary())
        for call in (
            lambda r: r.resid,
            lambda r: r.model.fit(order=4, cov_type="delta"),
            lambda r: r.first_stage,
        ):
            with pytest.raises(ValueError, match="saved without them"):
                call(loaded)


def test_what_needs_all_rows_says_so(pair):
    result, data = pair[0], split(messy())
    for call in (
        lambda: result.model.fit(cov_type="jackknife"),
        lambda: result.model.fit(cov_type="bootstrap"),
        lambda: result.model.fit(cov_type="HAC"),
        lambda: result.test_overid(method="bootstrap"),
        lambda: result.sensitivity("demand", "z"),
        lambda: result.confounding("demand", "z", benchmark="x"),
        lambda: result.first_stage,
        result.plot_diagnostics,
        lambda: hocsem.HOCSystem.from_formula("q + p ~ x | firm", data),
        lambda: hocsem.HOCSystem(data[["q", "p"]]),
        lambda: hocsem.HOCVAR.from_formula("q + p ~ 1", data, lags=1),
        lambda: hocsem.HOCFactor.from_formula("q + p ~ 1", data),
    ):
        with pytest.raises((ValueError, TypeError), match="needs all rows in one place"):
            call()


@pytest.mark.parametrize(
    "term",
    [
        "x.shift(1)",
        "center(x)",
        "I(x - x.mean())",
        "x.rank()",
        "pd.cut(x, 3)",
        "C(pd.factorize(g)[0])",
        "bs(x, df=4)",
    ],
)
def test_a_term_that_looks_at_other_rows_is_refused(term):
    with pytest.raises(ValueError, match="depends on other rows"):
        hocsem.HOCSystem.from_formula(f"q + p ~ {term}", dd.from_pandas(market(), 3))


def test_bad_input_names_its_cause():
    frame, make = messy(), hocsem.HOCSystem.from_formula
    data = split(frame)
    for call, message in (
        (
            lambda: make("q + p ~ z", data, missing="raise"),
            f"'z' in {frame['z'].isna().sum()} rows",
        ),
        (lambda: make("q + p ~ zz", data), "Did you mean 'z'"),
        (lambda: make("q + g ~ z", data), "'g' is text"),
        (lambda: make("q + p ~ 1", data[data.q > 1e9]), "none of the 0 rows"),
        (lambda: make("q + p ~ I(1 / z)", data), "infinite values"),
        (lambda: make("q + p ~ 1", data, weights="q"), "weights are negative"),
        (lambda: make("q + p ~ 1", data, subset=[1]), "Filter it"),
        (lambda: make("q + p ~ C(q + 1)", data), "on both sides"),
        (
            lambda: make("q + p ~ 1", data).fit(cov_type="delta", cov_kwds={"groups": "z"}),
            "missing in 'z'",
        ),
        (
            lambda: make("q + p ~ 1", data).fit(cov_type="delta", cov_kwds={"groups": data.g}),
            "name of one",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_frame_that_changes_between_passes_is_refused():
    frame, sizes = market(), iter(range(1200, 0, -1))
    data = dd.from_delayed([dask.delayed(lambda: frame[: next(sizes)])()], meta=frame[:0])
    with pytest.raises(ValueError, match="other rows than when it was first read"):
        hocsem.HOCSystem.from_formula("q + p ~ x", data)


@pytest.mark.parametrize("checks", [False, True])
def test_standard_errors_take_four_passes_and_a_summary_ten_at_most(checks):
    frame, reads = market(), []
    data = dd.from_delayed([dask.delayed(lambda: reads.append(1) or frame)()], meta=frame[:0])
    result = hocsem.HOCSystem.from_formula("q + p ~ x + z", data).fit(
        checks=checks, cov_type="delta"
    )
    result = result.label(signs=SIGNS)
    assert_allclose(result.params["q", "p"], -0.8, atol=3 * result.bse["q", "p"])
    assert checks or len(reads) == 4
    result.summary()
    assert len(reads) <= 10


def test_a_pass_that_fails_leaves_no_sum_waiting():
    frame, broken = market(), []
    data = dd.from_delayed([dask.delayed(lambda: 1 / 0 if broken else frame)()], meta=frame[:0])
    ours, theirs = both(frame, "q + p ~ x + z", data, checks=False)
    broken.append(True)
    with pytest.raises(ZeroDivisionError):
        ours.summary()
    broken.clear()
    assert_same(ours, theirs)


def test_a_wide_system_is_saved_with_its_tests():
    rng = np.random.default_rng(0)
    mixed = rng.exponential(size=(3000, 9)) @ (np.eye(9) + 0.1 * rng.normal(size=(9, 9)))
    frame = pd.DataFrame(mixed, columns=list("abcdefghi"))
    ours, theirs = both(frame, " + ".join(frame) + " ~ 1")
    assert_same(ours, theirs)
    loaded = pickle.loads(pickle.dumps(ours))
    assert str(loaded.summary()) == str(ours.summary())
    assert_allclose(loaded.test_diagonality().statistic, theirs.test_diagonality().statistic)


def filled(values):
    return values.ffill()


def within(values, units):
    return values - values.groupby(units).transform("mean") + values


def capped(values):
    return values.clip(upper=values.quantile(0.999))


@pytest.mark.parametrize(
    "term",
    [
        "x.bfill()",
        "x.interpolate()",
        "x.groupby(firm).transform('mean')",
        "filled(x)",
        "within(x, firm)",
        "capped(z)",
        "z.fillna(z.mean())",
    ],
)
def test_terms_that_span_rows_are_refused_however_the_rows_are_split(term):
    """Each partition has one row of a firm, and only the last has gaps, far from its head."""
    frame = market(6000).assign(firm=np.arange(6000) % 3000, z=lambda d: d["x"] ** 2)
    frame.loc[5500:5510, "x"] = np.nan
    with pytest.raises(ValueError, match="depends on other rows"):
        hocsem.HOCSystem.from_formula(f"q + p ~ {term}", dd.from_pandas(frame, 2))


def halved(values):
    return values / 2


@pytest.mark.parametrize(
    "term",
    [
        "np.where(z.isna(), 0, np.log1p(z)) + x.clip(-1, 1)",
        "z.fillna(-1) + x.abs() + C(z.isin([1, 2]))",
        "halved(z) + g.str.upper() + np.maximum.reduce([x, z], axis=0)",
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_row_wise_terms_are_accepted(term):
    ours, theirs = (
        hocsem.HOCSystem.from_formula(f"q + p ~ {term}", data).fit(
            checks=False, uncorrelated=True, cov_type="delta"
        )
        for data in (split(messy()), messy())
    )
    assert_allclose(ours.params, theirs.params, rtol=1e-8)


@pytest.mark.parametrize("column", ["x", "g", "firm"])
def test_a_column_that_changes_between_passes_is_noticed(column):
    frame, rng = messy().dropna(), np.random.default_rng(0)
    data = dd.from_pandas(frame, 2).map_partitions(
        lambda part: part.assign(**{column: rng.permutation(part[column])}), meta=frame[:0]
    )
    with pytest.raises(ValueError, match="other rows than when it was first read"):
        hocsem.HOCSystem.from_formula("q + p ~ x + g", data).fit(**DELTA | CLUSTERED)


def test_rows_that_only_change_their_order_warn_once():
    frame = market()
    data = dd.from_pandas(frame, 2).map_partitions(lambda part: part.sample(frac=1), meta=frame[:0])
    with pytest.warns(UserWarning, match="another order each time") as caught:
        ours, theirs = both(frame, "q + p ~ x + z", data, checks=False)
    assert len(caught) == 1
    assert_allclose(ours.bse, theirs.bse)


@pytest.mark.parametrize("options", [{"exclude": {"q": ["z"], "p": ["x"]}}, {}])
def test_a_loaded_result_can_be_renamed_however_it_was_labelled(options):
    result = both(market(), "q + p ~ x + z", **options)[0].label(signs=SIGNS)
    renamed = pickle.loads(pickle.dumps(result)).label(names={"q": "demand"})
    assert "Equation: demand" in str(renamed.summary())
    assert renamed.checks["passed"].equals(result.checks["passed"])
