"""What a reader sees first in a summary, and what the messages point to."""

import itertools
import re

import numpy as np
import pytest
from statsmodels.datasets import macrodata

import hocsem
from hocsem.checks.checks import checks_of
from hocsem.results import summary as opening
from tests.support import ROOT, allow_weak, market, skewed

pytestmark = [allow_weak, pytest.mark.filterwarnings("ignore::hocsem.SpecificationWarning")]


@pytest.fixture(scope="module")
def macro():
    return hocsem.HOCVAR.from_formula(
        "infl + unemp + tbilrate ~ 1", macrodata.load().data[1:], lags=4
    )


def test_the_first_table_has_each_shocks_status_pvalue_and_reason(no_unasked_draws):
    rng = np.random.default_rng(0)
    res = hocsem.HOCVAR(np.c_[skewed(rng, 800), rng.normal(size=(800, 2))], lags=1).fit()
    summary = res.summary()
    lines = str(summary).splitlines()
    assert lines[0] == "VERDICT: the checks pass only for 'y1'."
    rows = [re.split(r"\s{2,}", line) for line in lines[4:7]]
    assert rows[0] == ["y1", "passed", "p < 0.001", "no check finds a fault"]
    assert rows[1] == ["y2", "FAILED", "p > 0.5", "not identified"]
    assert res.verdicts["pvalue"]["y2"] > 0.5
    assert summary.tables[0].title.startswith("Structural VAR")
    stars = [[cell.endswith("*") for cell in row[1:]] for row in summary.tables[1].data[1:7:2]]
    assert stars[0] == [True, False, False] and not np.array(stars)[:, 1:].any()


def test_a_var_that_fails_has_no_stars_and_says_each_thing_once(macro, no_unasked_draws):
    text = " ".join(str(macro.fit(order=(3, 4)).summary()).split())
    assert "*" not in text and "that pass" not in text and "No check can" not in text
    assert text.index("Impact matrix") < text.index("WARNING: Weak identification")
    assert text.count("volatility clusters") == text.count("Not identified, and so") == 1


def test_every_check_has_a_reason(var_fit):
    restricted = hocsem.HOCSystem.from_formula("q + p ~ x + z", market()).fit(exclude={"q": "z"})
    for checks in map(checks_of, (var_fit, restricted)):
        assert {*checks.can_fail, *checks.doubting_checks()} - {"tie"} <= set(opening.REASONS)


def test_no_message_points_to_a_page_that_pip_does_not_install():
    quoted = re.compile(r"""^\s*(?:\w+ = )?f?"[^"]*docs/""", re.MULTILINE)
    assert not [path for path in ROOT.glob("hocsem/**/*.py") if quoted.search(path.read_text())]


def test_nested_bands_name_their_rows(var_fit):
    bands = var_fit.irf(1).bootstrap(99, alpha=(0.32, 0.1))
    rows = bands.table([0], shock="a").tables[0].data[1:]
    assert [row[0].strip() for row in rows] == ["0", "68%", "90%"]
    assert rows[1][1].startswith(f"[{bands.band(0.32)[0][0, 0, 0]:.4f}")


def test_no_labels_overprint(macro, card_fit, pyplot):
    for figure in macro.fit().plot_diagnostics(), card_fit.confounding("lwage", "educ").plot():
        figure.draw_without_rendering()
        boxes = [[label.get_window_extent() for label in panel.texts] for panel in figure.axes]
        assert max(map(len, boxes)) > 3
        assert not any(a.overlaps(b) for own in boxes for a, b in itertools.combinations(own, 2))
