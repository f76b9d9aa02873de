"""The summary of a structural VAR, and of a conventional scheme beside it."""

import numpy as np
from statsmodels.iolib.table import SimpleTable

from hocsem.checks.checks import Checks
from hocsem.checks.likelihood_identification import evidence
from hocsem.checks.profiles import profile
from hocsem.checks.verdict import WORDS
from hocsem.errors import quoted
from hocsem.inputs.design import TRENDS
from hocsem.results import summary as blocks
from hocsem.results.summary import explanations, headline
from hocsem.tables import Summary, fixed, number, table
from hocsem.var.fitted import FittedVAR

MOST_COLUMNS = 6


def _impact(
    checks: Checks[FittedVAR], alpha: float, with_verdicts: bool = True
) -> tuple[list[SimpleTable], str]:
    """The matrix with standard errors beneath, a few shocks at a time, and a note on it."""
    fitted, verdict = checks.fitted, checks.verdict()
    rows, shocks = checks.rows("impact", fitted.impact_index, alpha), list(fitted.labels.names)
    status = {name: verdict.status([j]) for j, name in enumerate(shocks)}
    failed = [name for name in shocks if status[name] == "failed"]
    size = "one-standard-deviation" if fitted.fit.rows_identified else "unit-impact"
    tables, title = [], f"Impact matrix: {size} shocks (columns) on variables (rows)"
    note = "Standard errors in parentheses."
    if len(failed) < len(shocks):
        note += f" * The {100 * (1 - alpha):g}% interval, in impact_conf_int(), excludes zero."
        note += " A failed shock gets no stars." if failed else ""
    for start in range(0, len(shocks), MOST_COLUMNS):
        shown, cells = shocks[start : start + MOST_COLUMNS], []
        for variable in fitted.design.names:
            own = list(rows.xs(variable).loc[shown].itertuples())
            clear = (r.std_error > 0 and r.conf_low * r.conf_high > 0 for r in own)
            marks = [
                "*" if is_clear and name not in failed else ""
                for name, is_clear in zip(shown, clear, strict=True)
            ]
            cells.append(
                [variable, *(number(r.estimate) + m for r, m in zip(own, marks, strict=True))]
            )
            cells.append(
                ["", *(f"({number(r.std_error)})" if r.std_error > 0 else "" for r in own)]
            )
        if with_verdicts:
            cells.append(["Checks", *(WORDS[status[name]] for name in shown)])
        tables.append(table(title, ["", *shown], cells, note))
    return tables, note


def _shocks(fitted: FittedVAR) -> list[SimpleTable]:
    """A shock's size is its impact on its own variable, and so on the scale of the matrix."""
    shocks, targets = fitted.standardized_shocks(), list(fitted.labels.targets)
    sizes = np.abs(fitted.value("impact").reshape(-1, len(shocks))[targets, range(len(shocks))])
    largest = np.abs(shocks).argmax(axis=1)
    before = {"std dev": list(map(number, sizes)), "in units of": fitted.left_variables}
    after = {
        "largest (sd)": [f"{own[at]:+.1f}" for own, at in zip(shocks, largest, strict=True)],
        "in": fitted.design.row_names(largest),
    }
    return blocks.shapes(
        "Structural shocks", fitted, not fitted.estimator.uncorrelated, before, after
    )


def _volatility(checks: Checks[FittedVAR]) -> tuple[str, SimpleTable, str]:
    """The kind of volatility, a table of what identifies each shock, and a note on that."""
    fitted = checks.fitted
    regimes, names = fitted.estimator.regimes_in(fitted.fit.stage), fitted.labels.names
    kind = "GARCH" if regimes is None else f"{len(np.unique(regimes))} regimes"
    rows, found = [], evidence(fitted.fit, fitted.tested_under)
    for name, own, scale in zip(names, found, fitted.by_products["volatilities"], strict=True):
        pvalues = map(fixed, (own.shape, own.volatility, own.test.pvalue))
        span = f"{scale.min():.2f} to {scale.max():.2f}" if np.ptp(scale) else "constant"
        rows.append([name, *pvalues, names[own.partner], span])
    header = ["", "by shape", "by volatility", "together", "closest shock", "volatility range"]
    note = (
        "Each shock is tested against the one that it is hardest to tell from. A small p-value "
        "means that the shapes of their distributions tell them apart, or that their volatilities "
        "do. The two together decide the verdict, or shape alone if both scales are constant."
    )
    return kind, table("What identifies each shock (p-values)", header, rows), note


def _turned(fitted: FittedVAR) -> list[str]:
    names = [
        name for name, sign in zip(fitted.labels.names, fitted.orientation, strict=True) if sign < 0
    ]
    note = (
        f"The labels reversed the sign of {quoted(names)}: here, and in .impact, .irf(), "
        ".standardized_shocks and the plots. It is not reversed in .shocks, .structural, .mixing "
        "or .params, where each equation's own variable has a coefficient of one."
    )
    return [note] if names else []


def summarise_scheme(checks: Checks[FittedVAR], lead: str, alpha: float) -> Summary:
    verdict = checks.verdict()
    is_sound = verdict.status() == "passed"
    tables, note = _impact(checks, alpha, with_verdicts=not is_sound)
    missing = checks.reported.why_none(None, "standard error")
    notes = [*explanations(verdict), missing, note, *verdict.messages("passed")]
    return Summary(tables, filter(None, notes), [lead] if is_sound else [headline(verdict), lead])


def summarise(checks: Checks[FittedVAR], alpha: float, lags: bool) -> Summary:
    fitted = checks.fitted
    design, shocks, free = fitted.design, fitted.labels.names, not fitted.estimator.uncorrelated
    stability = "stable" if fitted.is_stable else "EXPLOSIVE" if fitted.explosion() else "near one"
    criterion = f" ({design.criterion.upper()})" if design.criterion else ""
    extra = [
        ("Lags:", f"{design.lags}{criterion}"),
        (
            "Shocks:",
            f"{len(shocks)}, " + ("may correlate" if free else profile(fitted.estimator).unrelated),
        ),
        ("Trend:", list(TRENDS)[design.n_deterministic]),
        ("Largest root:", f"{fitted.largest_root:.4f} ({stability})"),
        ("First period:", design.row_names([0])[0]),
        ("Last period:", design.row_names([-1])[0]),
        *([] if design.skipped is None else [("Skipped periods:", len(design.skipped))]),
    ]
    volatility = _volatility(checks) if fitted.estimator.has_scales else None
    extra += [("Volatility:", volatility[0])] if volatility else []
    matrix, note = _impact(checks, alpha)
    tables = [blocks.heading(checks, "Structural VAR", extra), *matrix]
    if lags:
        tables += blocks.equations(checks, alpha)
    notes = [note, *checks.notes()]
    if volatility:
        tables.append(volatility[1])
        notes.insert(1, volatility[2])
    if fitted.fit.rows_identified:
        tables += _shocks(fitted)
        notes += _turned(fitted)
    else:
        notes.append(
            "Only these impacts are identified, and not the shocks' series, sizes or equations."
        )
    return blocks.assemble(checks, tables, checks.side_tests(), notes)
