"""Ids are read one way for effects, clusters and dummies.

Also, numbers that are no observations are refused."""

import decimal
import enum
import pickle
import uuid

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hocsem import HOCVAR, HOCSystem
from tests.support import DELTA, market, same_numbers, var_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = np.arange(2000)
FIRM, DATA = ROWS % 64, market(2000)
USES = ["q + p ~ x + z | firm", "q + p ~ x + z + C(firm)", "clusters"]


def fit(use, data, groups="firm"):
    if use == "clusters":
        options = {"cov_type": "delta", "cov_kwds": {"groups": groups}}
        return HOCSystem.from_formula("q + p ~ x + z", data).fit(checks=False, **DELTA | options)
    return HOCSystem.from_formula(use, data).fit(checks=False, cov_type="delta")


def in_parts(frame):
    return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3)


def long_ids(kind):
    """Ids of 18 digits, of which the first is missing, as is that row's q."""
    ids = [None, *(10**17 + FIRM[1:]).tolist()]
    frame = DATA.assign(q=DATA["q"].where(ROWS > 0), firm=pd.array(ids, "Int64"))
    decimals = [i and decimal.Decimal(i) for i in ids]
    return {
        "nullable": lambda: frame,
        "objects": lambda: frame.assign(firm=pd.Series(ids, dtype=object)),
        "decimals": lambda: frame.assign(firm=decimals),
        "lists": lambda: {**frame.to_dict("list"), "firm": ids},
        "polars": lambda: pytest.importorskip("polars").from_pandas(frame),
        "arrow": lambda: pytest.importorskip("pyarrow").table({**frame, "firm": ids}),
        "dask": lambda: in_parts(frame),
    }[kind]()


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "kind", ["nullable", "objects", "decimals", "lists", "polars", "arrow", "dask"]
)
def test_long_ids_never_pass_through_floats(kind, use):
    if kind == "dask":
        use = use.replace("| firm", "+ C(firm):x")
    found, expected = fit(use, long_ids(kind)), fit(use, DATA.assign(firm=FIRM)[1:])
    assert found.df_resid == expected.df_resid
    assert_allclose(found.bse["q", "p"], expected.bse["q", "p"])


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("ids", [10.0**17 + 8 * FIRM, (2**25 + 2 * FIRM).astype("float32")])
def test_ids_that_floats_have_already_rounded_are_refused(use, ids):
    if ids.dtype == "float32" and "C(" in use:
        ids = ids.astype(float) * 2**30  # a formula's functions see double precision
    with pytest.raises(ValueError, match="firm.*too large to be exact"):
        fit(use, DATA.assign(firm=ids))


SPELLINGS = {
    "space": lambda i: f"{i} ",
    "zeros": lambda i: f"{i:05d}",
    "float": lambda i: f"{i}.0",
    "bytes": lambda i: b" %d" % i,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_one_id_spelled_two_ways_is_refused(use, spelling):
    ids = [
        SPELLINGS[spelling](i) if row >= 1000 and i == 7 else str(i) for row, i in enumerate(FIRM)
    ]
    with pytest.raises(ValueError, match="Levels of '(C\\()?firm.*differ only"):
        fit(use, DATA.assign(firm=ids))


def test_so_are_the_clusters_of_a_dask_frame_and_blank_ids():
    ids = np.where(ROWS < 1000, "f", "F").astype(object) + FIRM.astype(str)
    with pytest.raises(ValueError, match="'firm' differ only in case"):
        fit("clusters", in_parts(DATA.assign(firm=ids)))
    with pytest.raises(ValueError, match="'firm' is blank"):
        fit(USES[0], DATA.assign(firm=np.where(FIRM, FIRM.astype(str), "")))


def test_a_continuous_effect_that_leaves_no_rows_points_to_slopes():
    with pytest.raises(ValueError, match="continuous.*C\\(g\\):x"):
        HOCSystem.from_formula("q + p ~ 1 | g:x", DATA)


def test_dummies_for_a_number_and_its_text_are_refused_by_name():
    ids = [str(i) if row > 1000 else i for row, i in enumerate(FIRM.tolist())]
    with pytest.raises(ValueError, match="'C\\(firm\\)' differ only in .* type"):
        fit(USES[1], DATA.assign(firm=ids))


Sector = enum.Enum("Sector", [f"s{i}" for i in range(64)])


@pytest.mark.parametrize("use", [*USES[:2], "q + p ~ x + z | firm:g"])
@pytest.mark.parametrize(
    "make", [lambda i: b"\xff%d" % i, lambda i: uuid.UUID(int=i), lambda i: Sector(i + 1)]
)
def test_a_saved_result_knows_its_levels_again(use, make):
    data = DATA.assign(firm=[make(i) for i in FIRM.tolist()])
    result = fit(use, data)
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(data), result.fittedvalues)


@pytest.mark.parametrize("convert", [lambda frame: frame, in_parts])
def test_clusters_may_be_an_interaction(convert):
    data = DATA.assign(firm=FIRM, both=DATA["g"] + FIRM.astype(str))
    same_numbers(fit("clusters", convert(data), "firm:g"), fit("clusters", data, "both"))


@pytest.mark.parametrize(
    ("right", "problem"),
    [
        ("x | firm + firm & z", "bit by bit"),
        ("x | firm - z", "no arithmetic"),
        ("x | g:size", "looks continuous.*C\\(g\\):x"),
    ],
)
def test_effects_that_are_not_what_they_seem_are_refused(right, problem):
    data = DATA.assign(firm=FIRM, z=DATA["z"].astype(int), size=np.sqrt(ROWS % 80))
    with pytest.raises(ValueError, match=problem):
        HOCSystem.from_formula(f"q + p ~ {right}", data)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("q + p ~ 1 | firm[x]", "Cannot evaluate 'firm.x.'"),
        ("q + p ~ 1 | i.firm#c.x", "Cannot read the '#'"),
        ("q ~ x | firm | p ~ z", "exclude="),
        ("q ~ x | firm | (p ~ z)", "exclude="),
        ("q ~ x + [p ~ z + g]", "exclude="),
        ("q ~ x + (p = z)", "Cannot read"),
        ("q ~ x + p | x + z", "exclude="),
    ],
)
def test_other_packages_syntax_is_refused(formula, cause):
    with pytest.raises(ValueError, match=cause):
        HOCSystem.from_formula(formula, DATA.assign(firm=FIRM))


@pytest.mark.parametrize(
    "names", [[("a", 1), ("a", 2)], [0.5, 1.5], pd.date_range("2020", periods=2)]
)
def test_a_frames_own_column_labels_name_its_equations(names):
    first, second = names
    result = HOCSystem(DATA[["q", "p"]].set_axis(names, axis=1), DATA[["x", "z"]]).fit(
        checks=False, cov_type="delta"
    )
    labelled = result.label(signs={first: {second: "-"}}, names={first: "demand"})
    assert labelled.equation(first).params[str(second)] == pytest.approx(-0.8, abs=0.1)


@pytest.mark.parametrize("convert", [lambda frame: frame, in_parts])
@pytest.mark.parametrize(
    ("name", "codes"),
    [("p", [-99]), ("q", [9999.9]), ("q", [-50]), ("x", [-7, -8, -9]), ("z", [98, 99])],
)
def test_a_code_for_missing_values_is_refused_unless_vouched_for(convert, name, codes):
    data = DATA.copy()
    data.loc[ROWS[::33], name] = np.resize(codes, 61)
    with pytest.raises(ValueError, match=f"'{name}' is .*{codes[0]}.* in 61 rows, far from"):
        HOCSystem.from_formula("q + p ~ x + z", convert(data))
    vouched = "q + p ~ x + z".replace(name, f"I({name})")
    assert HOCSystem.from_formula(vouched, convert(data))._design.nobs == 2000


def test_one_code_is_enough_if_it_is_far_out():
    with pytest.raises(ValueError, match="'x' is -999 in 1 rows"):
        HOCSystem.from_formula("q + p ~ x", DATA.assign(x=DATA["x"].mask(ROWS == 5, -999)))


@pytest.mark.parametrize("place", [0, 700, 2000])
@pytest.mark.parametrize("left", ["q + p", "np.log(q) + np.log(p)"])
def test_a_row_of_totals_is_refused_wherever_it_stands(place, left):
    data = DATA[["q", "p", "x"]].abs()
    data = pd.concat([data[:place], data.sum().to_frame("Total").T, data[place:]])
    with pytest.raises(ValueError, match="In row Total, .* sum of the other rows"):
        HOCSystem.from_formula(f"{left} ~ x", data)
    assert len(HOCSystem.from_formula("I(q) + p ~ 1", data).endog) == 2001


@pytest.mark.parametrize(
    "values", [[3, 6, 9], [6, 7, 8, 9], range(95, 100), range(-9, 10), [0, 1, 50]]
)
def test_ordinary_discrete_controls_are_no_codes(values):
    model = HOCSystem.from_formula("q + p ~ x + z + k", DATA.assign(k=np.resize(values, 2000)))
    assert "far from" not in str(model.fit(checks=False, cov_type="delta").summary())


def test_a_code_in_a_var_is_refused_even_if_it_is_skipped_since_it_serves_as_a_lag():
    data = var_data(300)
    data.iloc[100:109, 0] = -999
    for skip in (None, data.index[100:109]):
        with pytest.raises(ValueError, match="'a' is -999 in 9 rows"):
            HOCVAR(data, lags=1, skip=skip)
