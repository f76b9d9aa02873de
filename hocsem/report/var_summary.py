"""The summary of a structural VAR."""

from typing import Any

import pandas as pd

from hocsem.inputs.design import TRENDS
from hocsem.inputs.time.dates import show
from hocsem.labeling.equations import rows_identified
from hocsem.report import summaries
from hocsem.report.tables import Summary


def instability(root: float) -> str:
    return (
        f"The VAR is unstable: its largest root has modulus {root:.4f}. Responses do not die out "
        "and the bands are unreliable. Consider differencing, or a trend."
    )


def summarize(results: Any, alpha: float, lags: bool) -> Summary:
    design, labels, uncorrelated = (
        results._design,
        results._labels,
        results._fit.estimator.uncorrelated,
    )
    criterion = results.model._criterion
    extra = [
        ("Lags:", f"{design.lags}" + (f" ({criterion.upper()})" if criterion else "")),
        (
            "Shocks:",
            f"{len(labels.names)}, " + ("uncorrelated" if uncorrelated else "may correlate"),
        ),
        ("Trend:", list(TRENDS)[design.n_deterministic]),
        (
            "Largest root:",
            f"{results._largest_root:.4f} ({'stable' if results.is_stable() else 'UNSTABLE'})",
        ),
        ("First period:", show(design.index[0])),
        ("Last period:", show(design.index[-1])),
    ]
    rows = pd.DataFrame(results._uncertainty("impact").columns(alpha))
    names = [f"{shock} -> {variable}" for variable in design.names for shock in labels.names]
    by_shock = sorted(range(len(names)), key=lambda i: i % len(labels.names))
    size = "one-standard-deviation" if rows_identified(results._fit) else "unit-impact"
    title = f"Impact matrix: {size} shock -> variable"
    tables = [
        summaries.heading(results, "Structural VAR from higher-order cumulants", extra),
        summaries.estimates(
            results, title, [names[i] for i in by_shock], rows.iloc[by_shock], alpha
        ),
    ]
    if lags:
        tables += summaries.equations(results, alpha)
    whiteness = results.test_whiteness()
    others = [
        ("Overidentification (H0: uncorrelated)", results.test_overid()),
        ("Portmanteau (H0: white residuals)", whiteness),
    ]
    tests, notes = summaries.tests(results, others)
    if rows_identified(results._fit):
        tables += summaries.shapes("Structural shocks", results._errors(), not uncorrelated)
    else:
        notes.append("Only these columns are identified: not the shocks, their size, or Lambda.")
    if not results.is_stable():
        notes.insert(0, "WARNING: " + instability(results._largest_root))
    return Summary([*tables, tests], summaries.notes(results, notes))
