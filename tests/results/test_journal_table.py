"""compare(), as a journal takes it."""

import pytest
import statsmodels.formula.api as smf

import hocsem
from tests.support import DELTA, market


@pytest.fixture(scope="module")
def columns(card):
    def equation(outcome):
        model = hocsem.HOCSystem.from_formula(f"{outcome} + educ ~ exper + black + nearc4", card)
        options = {"recursive": ["educ", outcome], "exclude": {outcome: ["nearc4"]}}
        return model.fit(checks=False, **options, **DELTA)

    return {outcome: equation(outcome) for outcome in ("lwage", "wage")}


def row(table, name):
    return next(own[1:] for own in table.tables[0].data if own[0] == name)


def test_outcomes_stand_side_by_side_renamed_and_rounded(columns):
    equations = {name: own.equation(name) for name, own in columns.items()}
    names = {"educ": "Schooling", "lwage": "Log wage", "Cov. type": "Errors", "absent": "x"}
    table = hocsem.compare(equations, terms=["educ"], rename=names, digits=2, notes="Mine.")
    assert row(table, "Schooling") == [f"{own.params['educ']:.2f}" for own in equations.values()]
    assert row(table, "Left-hand variable") == ["Log wage", "wage"]
    assert row(table, "Errors") == ["delta", "delta"]
    strength = columns["wage"].compare_iv("wage")["first_stage_f"].item()
    assert row(table, "First-stage F") == [f"{strength:.1f}"] * 2
    assert len(row(table, "Identification p-value")) == 2
    assert all(
        text.count("Mine.") == 1 and "Standard" not in text
        for text in (str(table), table.as_latex())
    )
    with pytest.raises(ValueError, match="the same name"):
        hocsem.compare(equations, rename={"educ": "one", "exper": "one"})


def test_the_first_stage_of_linearmodels_is_ours(card, columns):
    iv = pytest.importorskip("linearmodels.iv")
    other = iv.IV2SLS.from_formula("lwage ~ 1 + exper + black + [educ ~ nearc4]", card).fit()
    theirs, ours = row(hocsem.compare([other, columns["lwage"]]), "First-stage F")
    assert theirs == ours


def test_a_failed_column_has_no_stars_is_hollow_and_keeps_latex_notes_short(pyplot):
    noise = market()[["q", "p"]]
    noise.iloc[0] = [500, 300]
    with pytest.warns(UserWarning, match="few rows|Weak"):
        failed = hocsem.HOCSystem(noise).fit(uncorrelated=True, **DELTA)
    table = hocsem.compare(
        {
            "sound": hocsem.HOCSystem.from_formula("q + p ~ x + z + g", market()).fit(**DELTA),
            "failed": failed,
        },
        equation="q",
        stars=True,
    )
    assert [cell.count("*") for cell in row(table, "p")] == [3, 0]
    latex = table.as_latex(caption="Demand & supply", label="tab:main")
    assert r"\caption{Demand \& supply}" in latex and r"\label{tab:main}" in latex
    notes = latex.split(r"\end{center}")[1]
    assert "FAILED" in notes and "help(" not in notes and len(notes) < 330
    faces = [line.get_markerfacecolor() for line in table.plot().axes[0].lines[:2]]
    assert faces[1] == "white" != faces[0]


def test_stars_do_not_depend_on_the_number_of_draws():
    model = hocsem.HOCSystem(market(300)[["q", "p"]])
    fits = [model.fit(cov_type="bootstrap", cov_kwds={"reps": n}, checks=False) for n in (49, 199)]
    few, many = (str(hocsem.compare([own], stars=True).tables[0]) for own in fits)
    assert "***" in few.split("Standard")[0] and few == many


def test_dummies_are_not_shown_as_no_effects_and_a_frame_is_named():
    ours = hocsem.HOCSystem.from_formula("q + p ~ x + z | g", market()).fit(checks=False, **DELTA)
    ols = smf.ols("q ~ p + x + z + C(g)", market()).fit()
    assert row(hocsem.compare([ols, ours]), "Absorbed effects") == ["g (dummies)", "g"]
    with pytest.raises(TypeError, match="not DataFrame"):
        hocsem.compare([ols, ours.derived({"twice": lambda b: 2 * b["q", "p"]})])
