"""The saved format: every kind of record, and the fields that it has in a file.

The tags and the stored names are the format, and never follow the code. Each stored name maps to
the attribute that holds its value today, so a rename changes only that side. A change to the format
itself needs a new version and a step in `migrations`.
"""

FORMAT_VERSION = 7


def _fields(same: str = "", **stored_as: str) -> dict[str, str]:
    """Attributes by stored name: those that are the `same`, then ``stored="attribute"``."""
    return {name: name for name in same.split()} | stored_as


_MODEL = _fields(design="_design")
_FITTED = _fields("design estimator mixing labels options assessed measured")
_CHECKS = _fields("fitted doubts selection outcomes eager", known="tests")
_RESULTS = _fields(model="_model", checks="_checks")
_PATHS = _fields("periods cumulative", checks="_checks", bands="_bands")

SCHEMA: dict[str, dict[str, str]] = {
    # The data and the formula.
    "expression": _fields("name columns code names training learned witness reach history"),
    "outside_code": _fields("module attribute"),
    "coding": _fields("factors levels products names terms"),
    "interactions": _fields("names variables coding values"),
    "absorbed": _fields("factors levels codes"),
    "layout": _fields("unit units periods doubt"),
    "design": _fields(
        "series names full_index exog_names n_deterministic lags coding picks left formula "
        "n_missing notes criterion dates weights absorbed dropped skipped skipped_exog "
        "redundant weights_name equalised flaws binary interactions",
        exog="columns",
        layout="saved_layout",
    ),
    "saved_design": _fields(
        "names exog_names n_deterministic coding picks left formula n_missing notes absorbed "
        "dropped weights_name equalised flaws binary has_weights stage interactions",
        varying="saved_varying",
    ),
    "saved_stage": _fields("coef covariance to_basis count spare_rows unmeasured_controls tensors"),
    "partitioned_design": _fields(  # it is read, and no longer written
        "names exog_names n_deterministic coding picks left formula n_missing notes dropped "
        "count weight unmeasured cumulants weights_name flaws binary",
        stand_in="equivalent",
    ),
    "split_clusters": _fields("counts shared"),
    "system": _MODEL,
    "var": _MODEL,
    "factor": _MODEL,
    # A fit.
    "estimator": _fields("orders rank uncorrelated settings", method="name"),
    "labels": _fields("targets names rule signs impact_signs turned rules"),
    "proxy_rule": _fields("words series"),
    "share_rule": _fields("words variable steps"),
    "event_rule": _fields("words periods signs"),
    "sign_rule": _fields("words pattern horizons"),
    "tie_break_rule": _fields("words signs score"),
    "cov_options": _fields(
        "cov_type seed groups maxlags refit scheme reps block_size auto notes "
        "group_names unmeasured cautious for_every_estimate no_intervals"
    ),
    "uncertainty": _fields("value cov df failed bias ratios scale cautious has_intervals"),
    "test": _fields("name null statistic df pvalue method note", contrasts="_contrasts"),
    "fitted_system": _FITTED,
    "fitted_interactions": _FITTED,
    "fitted_var": _FITTED,
    "fitted_factors": _FITTED,
    "theory": _fields("names patterns owners words weights horizons is_zero is_event"),
    "sign_search": _fields("source theory identified waived is_met"),
    "fitted_signs": _FITTED | _fields("search"),
    "outcome": _fields(
        "passed message pvalue remark culprits standouts inconclusive touches own_messages"
    ),
    "checks": _CHECKS,
    "interaction_checks": _CHECKS | _fields("joint"),
    "system_results": _RESULTS,
    "interaction_results": _RESULTS,
    "var_results": _RESULTS,
    "factor_results": _RESULTS,
    # What is made from a fit.
    "equation": _fields(results="_results", name="_name", variable="_variable"),
    "band_options": _fields("reps alphas block_size bias_correct simultaneous seed calibrate"),
    "bands": _fields("lower upper options n_failed n_ambiguous sign_share agreement robust"),
    "impulse_responses": _PATHS | _fields("scale projected", sizes="_sizes"),
    "variance_decomposition": _PATHS,
    "historical_decomposition": _fields(checks="_checks"),
    "cholesky_results": _fields(checks="_checks"),
    "long_run_results": _fields(checks="_checks"),
    "proxy_results": _fields(checks="_checks"),
    "sign_results": _fields(checks="_checks"),
    "forecast_interval": {name: f"_{name}" for name in _fields("frames past alpha")},
    "sensitivity": {name: f"_{name}" for name in _fields("rows title alpha caveat")},
    "confounding": {name: f"_{name}" for name in _fields("checks key loadings benchmark known")},
    "comparison": {
        name: f"_{name}"
        for name in _fields("rows models footer remarks alpha stars failures digits own_notes")
    },
}
