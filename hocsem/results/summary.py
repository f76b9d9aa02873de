"""The blocks that summaries are made of."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from hocsem.checks.checks import Checks
from hocsem.checks.identification import IDENTIFICATION_LEVEL, shown_pvalue
from hocsem.checks.verdict import USUAL_LEVEL, WORDS, SideTest, Units, Verdict
from hocsem.core.statistics import correlation
from hocsem.errors import quoted
from hocsem.estimation.regressed import Regressed
from hocsem.inference.hypothesis import gives_pvalue
from hocsem.inputs.time.calendar import spans
from hocsem.labels.fitted import Fitted
from hocsem.tables import WIDTH, Summary, Table, fixed, interval_header, number, table


def _covariance(checks: Checks) -> tuple[str, list[str]]:
    """The kind of standard error in brief, and notes on it."""
    options, kind = checks.shown.options, checks.shown.options.cov_type
    found, notes = checks.reported.uncertainty(checks.fitted.main), list(options.notes)
    details = []
    if options.dependence.n_groups:
        details.append(f"{' x '.join(map(str, options.dependence.counts))} groups")
    if options.maxlags is not None:
        blocks = f"blocks of {options.block_size}"
        details.append(f"{options.maxlags} lags" if kind == "HAC" else blocks)
    if not options.refit:
        details.append("no refit")
    if found.ratios is not None:
        source = "analytic" if options.scheme == "errors" else "the spread of the draws"
        notes.append(
            f"Intervals and p-values: studentised bootstrap (scheme {options.scheme!r}), "
            f"{options.reps} draws, of which {found.failed} failed. Standard errors: {source}."
        )
    elif options.for_every_estimate and not checks.shown.rests_on_enough_rows():
        notes.append(
            "These large-sample intervals are probably too narrow in this sample. The default, "
            "cov_type='auto', corrects for that."
        )
    return kind + (f" ({', '.join(details)})" if details else ""), notes


def heading(
    checks: Checks, title: str, extra: Iterable[tuple[str, object]], units: Units = None
) -> SimpleTable:
    fitted, estimator = checks.fitted, checks.fitted.estimator
    checks.verdict()  # first, since for a Dask frame it takes the other sums in the same passes
    identified = checks.identified_units()[slice(None) if units is None else list(units)]
    weak = (~identified).sum()
    some = f"WEAK for {weak} of {estimator.rank}" if identified.any() else "WEAK (see below)"
    identification = some if weak else "passes at 5%"
    laws, orders = fitted.by_products.get("shock_laws"), ", ".join(map(str, estimator.orders))
    items = [
        ("No. observations:", fitted.fit.stage.nobs),
        ("Method:", "likelihood" if laws else estimator.name),
        ("Dropped (missing):", fitted.design.n_missing),
        ("Distributions:", "fitted") if laws else ("Cumulant order:", orders),
        ("Identification:", identification),
        ("Cov. type:", _covariance(checks)[0]),
        *extra,
        *((f"Dropped ({reason}):", count) for reason, count in fitted.design.dropped.items()),
    ]
    items += [("", "")] * (len(items) % 2)
    title += " from a likelihood" if laws else " from higher-order cumulants"
    return table(
        title, None, [(*left, *right) for left, right in zip(items[::2], items[1::2], strict=True)]
    )


def estimates(
    checks: Checks, title: str, names: Iterable[str], rows: pd.DataFrame, alpha: float
) -> SimpleTable:
    """A block of tidy `rows`."""
    fitted = checks.shown
    ratio = "t" if fitted.options.cov_type == "cluster" else "z"
    header = ["", "coef", "std err", ratio, f"P>|{ratio}|", *interval_header(alpha)]
    formats = {"estimate": number, "std_error": number, "statistic": fixed, "pvalue": fixed}
    formats |= {"conf_low": number, "conf_high": number}
    is_robust = checks.reported.uncertainty().method == "robust"
    if is_robust or fitted.options.cov_type == "bootstrap":  # p-values do not come from the ratio
        header[3:5] = ["p-value"]
        del formats["statistic"]
    cells = zip(names, *(map(form, rows[name]) for name, form in formats.items()), strict=True)
    return table(title, header, cells)


def equations(checks: Checks, alpha: float, units: Units = None) -> list[SimpleTable]:
    fitted = checks.fitted
    rows, labels = checks.tidy(alpha), fitted.labels
    blocks = []
    for i, (name, target) in enumerate(zip(labels.names, labels.targets, strict=True)):
        own, variable = rows[rows["equation"] == name], fitted.design.names[target]
        title = f"Equation: {name}" + (
            f" (left-hand variable {variable})" if variable != name else ""
        )
        if len(own) and (units is None or i in units):
            blocks.append(estimates(checks, marked(checks, title, i), own["term"], own, alpha))
    return blocks


def shapes(
    title: str,
    fitted: Fitted,
    correlations: bool,
    before: Mapping[str, list[str]] | None = None,
    after: Mapping[str, list[str]] | None = None,
) -> list[SimpleTable]:
    """Each error's skewness and excess kurtosis, then their correlations.

    Columns `before` those take the place of its standard deviation, and others may come `after`.
    """
    (cov, skewness, kurtosis), names = fitted.shapes, list(fitted.labels.names)
    columns = {
        **(before or {"std dev": list(map(number, np.sqrt(np.diag(cov))))}),
        "skewness": list(map(fixed, skewness)),
        "excess kurtosis": list(map(fixed, kurtosis)),
        **(after or {}),
    }
    blocks = [table(title, ["", *columns], zip(names, *columns.values(), strict=True))]
    if laws := fitted.by_products.get("shock_laws"):
        tails = (f"{index:.1f}" if np.isfinite(index) else "" for index in laws["tail_index"])
        cells = zip(names, laws["law"], tails, (f"{a:.2f}" for a in laws["asymmetry"]), strict=True)
        blocks.append(
            table(
                "Distributions fitted to the shocks",
                ["", "distribution", "tail index", "asymmetry"],
                cells,
            )
        )
    if correlations and len(names) > 1:
        corr = correlation(cov)
        if len(names) <= 8:
            rows = [
                [name, *map(fixed, corr[i, : i + 1]), *[""] * (len(names) - 1 - i)]
                for i, name in enumerate(names)
            ]
            blocks.append(table("Correlations of the errors", ["", *names], rows))
        else:
            pairs = sorted(
                zip(*np.triu_indices(len(names), 1), strict=True), key=lambda p: -abs(corr[p])
            )
            rows = [[f"{names[i]}, {names[j]}", fixed(corr[i, j])] for i, j in pairs[:10]]
            blocks.append(table("Largest correlations of the errors", ["", "correlation"], rows))
    return blocks


def _tests(checks: Checks, sides: list[SideTest]) -> tuple[SimpleTable, list[str]]:
    """The table of tests, and the notes on it."""
    outcomes, identified = checks.verdict().outcomes, checks.test("identification")
    listed = [
        SideTest(
            "Specification (H0: the model holds)", checks.test("specification"), "specification"
        ),
        SideTest("Diagonality (H0: no cross-cumulants)", checks.test("diagonality"), "diagonality"),
        *sides,
    ]
    marks = {"passed": "ok", "failed": "fails", "inconclusive": "see below", "n/a": "n/a"}
    judged = [
        (
            "Identification (H0: not identified)",
            identified,
            "ok" if identified.pvalue <= IDENTIFICATION_LEVEL else "fails",
        )
    ]
    notes = []
    for name, test, check, meaning in listed:
        judged.append((name, test, marks[outcomes[check].status] if check in outcomes else "ok"))
        if check not in outcomes and meaning and test.pvalue < 0.05:  # it rejects, and may do so
            judged[-1] = name, test, "allowed"
            notes.append(meaning)
    if any(
        own.passed and own.pvalue < 0.05
        for name, own in outcomes.items()
        if name in {side.check for side in listed}
    ):
        notes.append(
            "The specification test must not reject at 5%. Each other test of the model counts "
            f"against it only if its p-value is below {USUAL_LEVEL:.0%}."
        )
    if (zeros := checks.zeros.test()).df:
        judged.append(
            ("Labelling (H0: its zeros hold)", zeros, marks[checks.zeros.outcome().status])
        )
    rows = []
    for name, test, mark in judged:
        if np.isnan(test.pvalue):
            if test.df or test is identified:  # it bears on this fit, but could not be run
                rows.append([name, "", "", "", "", "n/a"])
                notes.append(f"{test.name}: no result. {test.note}")
            continue
        numbers = [fixed(test.statistic), str(test.df)] if gives_pvalue(test) else ["", ""]
        rows.append([name, *numbers, fixed(test.pvalue), test.method, mark])
        if test is not identified:
            notes.append(test.note)
    return table("Tests", ["", "stat", "df", "p-value", "method", ""], rows), notes


def marked(checks: Checks, title: str, unit: int) -> str:
    """The title of an equation's or a factor's table, with its verdict unless that is a pass."""
    status = checks.verdict().status([unit])
    return title if status == "passed" else f"{title} [{WORDS[status]}]"


def _design_notes(design: Regressed) -> list[str]:
    notes = ["The rows carry sampling weights."] if design.weighted else []
    if absorbed := design.absorbed:
        sizes = zip(absorbed.names, absorbed.levels, strict=True)
        notes.append(
            f"Absorbed effects: {', '.join(f'{n} ({len(s):,} levels)' for n, s in sizes)}."
        )
    if design.equalised:
        notes.append(
            "Absorbing takes more variance from short units than from long ones, which would bias "
            "this estimator. Each row's residuals were rescaled to undo that."
        )
    if design.skipped is not None:
        notes.append(
            "Periods left out of the fit, though still used as lags: "
            f"{spans(design.times, design.skipped)}."
        )
    return notes + design.notes


def assemble(
    checks: Checks, tables: list[SimpleTable], sides: list[SideTest], notes: Iterable[str] = ()
) -> Summary:
    """Put the verdicts above `tables`, and the tests, the explanations and the notes below them."""
    verdict, (tests, on_tests) = checks.verdict(), _tests(checks, sides)
    remarks = [outcome.remark for outcome in verdict.outcomes.values()]
    # The fine print on the other tests does not matter where nothing is identified.
    on_tests = on_tests if checks.identified_units().any() else []
    return _framed(checks, [*tables, tests], [*notes, *remarks, *on_tests])


def one_equation(checks: Checks, unit: int, alpha: float) -> Summary:
    """One equation's table, under its own verdict."""
    tables = [heading(checks, "One equation", [], [unit]), *equations(checks, alpha, [unit])]
    return _framed(checks, tables, [], [unit])


def _framed(
    checks: Checks, tables: list[SimpleTable], notes: list[str], units: Units = None
) -> Summary:
    fitted, verdict = checks.fitted, checks.verdict()
    below = [
        *explanations(verdict, units),
        checks.reported.why_none(units, "standard error, interval or p-value"),
        checks.blind_spot() if "passed" in verdict.groups(units) else "",
        f"Labelled {fitted.labels.description}.",
        *_covariance(checks)[1],
        *notes,
        *_design_notes(fitted.design),
    ]
    lead = [headline(verdict, units)]
    return Summary(tables, once_each(below), lead, verdict_table(checks, units))


# The verdicts that open a summary, and the explanations that follow its tables.

REASONS = {
    "identification": "not identified",
    "specification": "model rejected",
    "diagonality": "errors have cross-cumulants",
    "influence": "driven by a few rows",
    "labelling": "label in doubt",
    "default labels": "label in doubt",
    "exclusions": "exclusions rejected",
    "constant impact": "impacts change over time",
    "variables": "a variable is unsuitable",
    "estimator": "the default method rejects the model",
    "curvature": "rests on a control's curvature",
    "correlation": "errors may be correlated",
    "other equations": "relies on a failed equation",
    "jackknife": "some jackknife fits fail",
    "order": "causal order in doubt",
    "instruments": "instruments not strong enough",
    "Lewbel": "Lewbel's estimate differs",
    "stability": "VAR is explosive",
    "whiteness": "residuals autocorrelated",
    "still spell": "a variable stands still",
    "proxy": "proxy in doubt",
    "theory": "signs hold only within noise",
}
"""What each check finds when it does not pass, in a few words."""
DOUBTS = REASONS | {
    "specification": "specification in doubt",
    "diagonality": "diagonality undecided",
    "exclusions": "exclusions undecided",
    "constant impact": "constant impact undecided",
}
"""The same for a check that is inconclusive."""


def headline(verdict: Verdict, units: Units = None) -> str:
    groups = verdict.groups(units)
    if list(groups) == ["passed"]:
        return "Verdict: the checks pass."
    if list(groups) == ["failed"]:
        return "VERDICT: do not rely on these estimates."
    start = "VERDICT" if "failed" in groups else "Verdict"
    if "passed" in groups:
        names = quoted((verdict.names[i] for i in groups["passed"]), 4)
        return f"{start}: the checks pass only for {names}."
    if "failed" in groups:
        return f"{start}: no {verdict.unit} passes the checks."
    return f"{start}: inconclusive."


def _reason(verdict: Verdict, unit: int, room: int) -> str:
    """The gravest reasons, as many as fit in `room` characters."""
    doubts = [DOUBTS[check] for check in verdict.checks("inconclusive", [unit])]
    reasons = [REASONS[check] for check in verdict.checks("failed", [unit])] or doubts
    text, *others = dict.fromkeys(reasons or ["no check finds a fault"])
    for place, reason in enumerate(others):
        if len(f"{text}; {reason}") + len("; more") * (place + 1 < len(others)) > room:
            return f"{text}; more"
        text += f"; {reason}"
    return text


def verdict_table(checks: Checks, units: Units = None) -> Table:
    verdict, tests = checks.verdict(), checks.unit_tests()
    header = [verdict.unit, "status", "identification"]
    rows = {}
    for i in range(len(tests)) if units is None else units:
        rows[i] = [verdict.names[i], WORDS[verdict.status([i])], shown_pvalue(tests[i].pvalue)]
    room = WIDTH - sum(
        2 + max(map(len, cells)) for cells in zip(header, *rows.values(), strict=True)
    )
    made = table(
        "", [*header, "reason"], ([*row, _reason(verdict, i, room)] for i, row in rows.items())
    )
    made.words = 1, 2, 3
    return made


def explanations(verdict: Verdict, units: Units = None) -> list[str]:
    return [
        *(f"WARNING: {text}" for text in verdict.messages("failed", units)),
        *(f"Inconclusive: {text}" for text in verdict.messages("inconclusive", units)),
    ]


def once_each(notes: Iterable[str]) -> list[str]:
    """The `notes` without any sentence that an earlier one has said."""
    said, kept = set[str](), []
    for note in notes:
        new = [own for own in re.split(r"(?<=\.) (?=[A-Z])", note) if own not in said]
        said.update(new)
        kept.append(" ".join(new))
    return list(filter(None, kept))
