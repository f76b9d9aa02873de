import csv
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary import Summary

import hocsem
from hocsem.tables import number
from tests.support import CARD_CONTROLS, market

NAME = "a_b & <i>"


@pytest.fixture(scope="module")
def awkward():
    data = market().rename(columns={"q": NAME, "x": "=1+1", "z": r"[50%] $\~^{#}"})
    return (
        hocsem.HOCSystem(data.iloc[:, :2], data.iloc[:, 2:4])
        .fit(cov_type="delta")
        .label(causal_order=[NAME, "p"])
    )


def test_the_summary_holds_what_a_reader_needs(card_fit):
    summary = card_fit.summary()
    text = " ".join(str(summary).split())
    assert isinstance(summary, Summary)
    assert "educ 0.0985 0.0282 3.488 0.000 0.0431 0.1538" in text
    for part in (
        "Equation: educ",
        "skewness",
        "Correlations",
        "Overidentification",
        "Identification (H0",
        "causal order educ -> lwage",
    ):
        assert part in text
    assert "probably too narrow" not in text
    assert max(map(len, str(summary).splitlines())) <= 80


@pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")
def test_a_small_delta_summary_says_what_to_use(awkward):
    assert "probably too narrow in this sample" in " ".join(awkward.summary().extra_txt.split())


def test_the_var_summary_leads_with_the_impact_matrix(var_fit):
    text = str(var_fit.summary())
    assert text.index("Impact matrix") < text.index("skewness") < text.index("Portmanteau")
    assert "L1.a" not in text
    assert "L2.c" in str(var_fit.summary(lags=True))


@pytest.mark.parametrize("table", [lambda r: r.summary(), lambda r: hocsem.compare({"=HOC": r})])
def test_names_stay_text_in_every_format(awkward, table):
    summary = table(awkward)
    assert NAME in str(summary)
    assert "a_b &amp; &lt;i&gt;" in summary._repr_html_()
    assert "<i>" not in summary.as_html()
    assert r"a\_b \& \textless{}i\textgreater{}" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert {NAME, "'=1+1"} <= set(cells)
    assert not any(cell.startswith("=") for cell in cells)
    assert number(awkward.params[NAME, "p"]) in cells


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(awkward, tmp_path):
    body = awkward.summary().as_latex()
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert run.returncode == 0, run.stdout.decode()[-2000:]


def test_numbers_of_any_size_keep_three_digits():
    for value in -1.23456 * 10.0 ** np.arange(-12, 13):
        assert float(number(value)) == pytest.approx(value, rel=5e-3)
        assert len(number(value)) <= 10


def test_compare_with_statsmodels(card, card_fit):
    ols = smf.ols(f"lwage ~ educ + {CARD_CONTROLS}", card).fit()
    table = hocsem.compare({"OLS": ols, "ours": card_fit}, stars=True)
    assert table.params.loc["educ"].tolist() == [
        ols.params["educ"],
        card_fit.params["lwage", "educ"],
    ]
    assert table.bse.loc["black", "OLS"] == ols.bse["black"]
    assert "0.0747*** 0.0985***" in " ".join(str(table).split())
    assert list(hocsem.compare([card_fit]).params) == ["(1) hocsem: lwage", "(1) hocsem: educ"]
    with pytest.raises(TypeError, match="not str"):
        hocsem.compare(["a", card_fit])


def test_compare_with_linearmodels(card, card_fit):
    iv = (
        pytest.importorskip("linearmodels.iv")
        .IV2SLS.from_formula(f"lwage ~ 1 + {CARD_CONTROLS} + [educ ~ nearc4]", card)
        .fit()
    )
    row = hocsem.compare([iv, card_fit], terms=["educ"], alpha=0.1).tidy().iloc[0]
    assert row["estimate"] == pytest.approx(0.1315, abs=5e-5)
    assert [row["conf_low"], row["conf_high"]] == iv.conf_int(0.9).loc["educ"].tolist()


def test_maketables_reads_a_result_and_an_equation(card, card_fit):
    maketables = pytest.importorskip("maketables")
    assert "0.098" in maketables.ETable([card_fit]).make(type="tex")
    table = maketables.ETable([smf.ols("lwage ~ educ", card).fit(), card_fit.equation("lwage")])
    row = next(line for line in table.make(type="tex").splitlines() if line.startswith("educ"))
    assert "0.052" in row
    assert "0.098" in row


@pytest.fixture(scope="module")
def hostile():
    data = market().rename(columns={"q": "<b>q\n\n%", "x": "a\r=3+3", "z": "z_1 & $"})
    data = data.rename(columns={"g": "g_1"}).replace({"v": "v<b>R%D"})
    return hocsem.HOCSystem(data.iloc[:, :2], data.iloc[:, 2:]).fit(cov_type="HAC")


def test_no_name_breaks_a_row_in_the_whole_or_in_one_table(hostile):
    summary = hostile.summary()
    for part in (summary, summary.tables[1]):
        cells = [c for row in csv.reader(io.StringIO(part.as_csv(), newline="")) for c in row]
        assert "a =3+3" in cells and not any(cell.startswith("=") for cell in cells)
        assert "<b>" not in part.as_html() + part._repr_html_()
    for latex in (summary.as_latex(), summary.tables[1].as_latex_tabular()):
        assert r"z\_1 \& \$" in latex and "\n\n" not in latex and "\r" not in latex


def test_starred_numbers_stay_numbers(hostile):
    table = hocsem.compare([hostile], stars=True)
    assert ",-0.8" in table.as_csv() and "'-" not in table.as_csv()
    assert r"$\textsuperscript{***}" in table.as_latex()


def test_maketables_gets_labels_that_are_plain_in_every_format(hostile):
    maketables = pytest.importorskip("maketables")
    for source in (hostile, hostile.equation("p")):
        table = maketables.ETable([source])
        latex = table.make(type="tex")
        body = latex.partition("toprule")[2].partition("Observations")[0]
        assert "z 1 and dollars" in body and not set("<>%_~") & set(body)
        assert "<b>" not in table.make(type="gt").as_raw_html()


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_compare_gives_each_coefficient_one_row_whoever_spelt_it():
    data = market().assign(
        k=lambda d: d["z"] % 3, flag=lambda d: d["x"] > 0, firm=lambda d: d.index // 10
    )
    right = "x + z + C(k) + flag + g + I(x**2) + z:x"
    ours = hocsem.HOCSystem.from_formula(f"q + p ~ {right}", data).fit()
    other = f"q ~ 1 + p + {right}".replace("+ g", "+ C(g)").replace("z:x", "x:z")
    peers = [
        smf.ols(other, data).fit(),
        smf.glm(other, data).fit(),
        smf.quantreg(other, data).fit(),
    ]
    table = hocsem.compare([*peers, ours])
    assert sorted(table.params.index) == sorted(ours.params["q"].index)
    assert table.params.notna().all(axis=None)
    assert hocsem.compare([*peers, ours], terms=["C(k)[T.1.0]"]).params.index.tolist() == [
        "C(k)[T.1]"
    ]

    linearmodels, pyfixest = map(pytest.importorskip, ("linearmodels", "pyfixest"))
    panel = data.set_index(["firm", data.index % 10])
    peers = [
        linearmodels.PanelOLS.from_formula(other, panel).fit(
            cov_type="clustered", cluster_entity=True
        ),
        linearmodels.RandomEffects.from_formula(other, panel).fit(),
        linearmodels.SUR.from_formula({"e": other, "f": "p ~ 1 + x"}, data).fit().equations["e"],
        pyfixest.feols(other, data, vcov={"CRV1": "firm"}),
    ]
    table = hocsem.compare([*peers, ours], alpha=0.1)
    assert table.params.notna().all(axis=None)
    assert table.bse.loc["p"].iloc[[0, 3]].tolist() == [
        peers[0].std_errors["p"],
        peers[3].se()["p"],
    ]
    assert table.tidy().loc[3, "conf_low"] == peers[3].confint(alpha=0.1).loc["p"].iloc[0]


def footer(table, name):
    (row,) = (row for row in table.tables[0].data if row[0] == name)
    return row[1:]


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_compare_shows_each_columns_effects_weights_and_clusters(frame):
    pyfixest, panel = (pytest.importorskip(name) for name in ("pyfixest", "linearmodels"))
    data = frame.assign(firm=frame.index // 20, t=frame.index % 20, w=1 + frame.index % 3)
    model = hocsem.HOCSystem.from_formula
    results = [
        model("q + p ~ x + z", data).fit(cov_type="delta"),
        model("q + p ~ x + z | firm + t", data, weights="w").fit(cov_type="delta"),
        pyfixest.feols("q ~ p + x | firm + t", data, {"CRV1": "firm"}, weights="w"),
        panel.PanelOLS.from_formula("q ~ p + EntityEffects", data.set_index(["firm", "t"])).fit(),
        smf.wls("q ~ p", data, weights=data["w"]).fit(
            cov_type="cluster", cov_kwds={"groups": data["t"]}
        ),
    ]
    table = hocsem.compare(results)
    assert footer(table, "Absorbed effects") == ["none", "firm, t", "firm, t", "entity", "none"]
    assert footer(table, "Weights") == ["none", "w", "w", "none", "yes"]
    assert footer(table, "Clusters") == ["none", "firm (60)", "firm", "none", "yes"]
    assert "Weights" not in str(hocsem.compare(results[:1]))


def test_contrasts_with_other_base_levels_get_their_own_rows(frame):
    ols = smf.ols("q ~ p + g", frame.assign(g=pd.Categorical(frame["g"], list("wvu")))).fit()
    table = hocsem.compare([ols, hocsem.HOCSystem.from_formula("q + p ~ x + z + g", frame).fit()])
    assert table.params.loc["g[T.v] (base w)"].tolist()[0] == ols.params["g[T.v]"]
    assert table.params.loc["g[T.v]"].isna().tolist() == [True, False]
    assert "different base levels of g" in " ".join(str(table).split())


def test_maketables_gets_plain_names_for_absorbed_effects(frame):
    maketables = pytest.importorskip("maketables")
    model = hocsem.HOCSystem.from_formula(
        "q + p ~ x + z", frame, absorb=frame["g"].rename("R&D+_%")
    )
    assert "R and D plus pct &" in maketables.ETable([model.fit().equation("q")]).make(type="tex")
