"""A user's program for release 37fb6d3: panels, restrictions, the phase estimator and VAR tools.

`applied_recorded.json` holds what it gave under that release, and is never rewritten. It was made
in a checkout of the release, with this file copied in, by running it as a module.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hocsem
from tests.release import program
from tests.support import SIGNS, factor_data, market, var_data

RECORD = Path(__file__).with_name("applied_recorded.json")
TESTS = ["test_identification", "test_specification", "test_overid"]
FIT = ["tidy", "shocks", "df_resid", "cov_type", "influence", *TESTS]
BANDS = ["tidy", "n_failed", "n_ambiguous", "sign_share"]


def _frame():
    rows = np.arange(1200)
    return market().assign(firm=rows // 30, year=rows % 30, w=1 + rows // 30 % 3)


def steps():
    """(name, object, members)."""
    frame, system = _frame(), hocsem.HOCSystem.from_formula
    panel = system("q + p ~ x + z | firm + year", frame, weights="w")
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}
    auto = {"cov_type": "auto", "cov_kwds": {"reps": 49}}
    for name, options in (("panel", {}), ("two-way", two_way), ("auto", auto)):
        yield name, panel.fit(**options).label(signs=SIGNS), FIT
    yield "panel prediction", panel.fit().predict(frame[:3]), ["copy"]
    yield "panel, order (3, 4)", panel.fit(order=(3, 4), uncorrelated=True), FIT

    plain = system("q + p ~ x + z + g", frame)
    zeros = {
        "recursive": {"recursive": ["p", "q"]},
        "exclude": {"exclude": {"q": ["z", "g"], "p": ["x"]}},
        "both": {"recursive": ["p", "q"], "exclude": {"q": ["z"]}},
    }
    for name, options in zeros.items():
        yield name, plain.fit(**options), [*FIT, "test_restrictions"]
    yield "excluded in a panel", panel.fit(exclude={"q": ["z"]}, **auto), FIT
    yield "phase", plain.fit(method="phase").label(signs=SIGNS), FIT
    yield "phase in a panel", panel.fit(method="phase", **auto), FIT
    result = plain.fit().label(signs=SIGNS)
    rows = result.sensitivity("q", "p").tidy()
    rows = rows[rows["variant"] != "method='likelihood'"].reset_index(drop=True)  # a later row
    yield "sensitivity", rows[["variant", "estimate", "std_error", "nobs"]], ["copy"]
    yield (
        "confounding",
        result.confounding("q", "p", benchmark="w"),
        ["tidy", "estimate", "breakdown"],
    )
    factors = hocsem.HOCFactor(factor_data(1200), weights=frame["w"], absorb=frame["year"])
    yield "weighted factors", factors.fit(), ["tidy", "rank_tests", "test_diagonality"]

    data = var_data(400)
    var = hocsem.HOCVAR(data, lags="aic", skip=slice("1970-03", "1970-12")).fit(order=(3, 4))
    noise = np.random.default_rng(0).normal(size=len(var.shocks))
    proxy = pd.Series(var.shocks["b"] + noise)[50:]
    named = var.label(proxy={"policy": proxy}, max_share={"main": ("c", 4)})
    yield "named", named, ["impact", "impact_bse", "k_ar", "test_whiteness", *TESTS]
    responses = named.irf(4, size={"policy": ("b", 0.25)}, cumulative=["a"])
    yield "calibrated", responses.bootstrap(49, calibrate=True, alpha=(0.32, 0.1)), BANDS
    blocks = {"calibrate": True, "scheme": "block", "simultaneous": True}
    yield "calibrated shares", named.fevd(3).bootstrap(49, **blocks), BANDS
    one_lag = hocsem.HOCVAR(data, lags=1).fit().label(events={"news": {"1975-02": "+"}})
    yield "one lag", one_lag.irf(2).bootstrap(49, calibrate=True), BANDS
    yield "cholesky", named.cholesky(["c", "a", "b"]), ["tidy", "irf", "historical_decomposition"]
    yield "forecasts", named.forecast_interval(3, reps=99), ["tidy"]
    rows = named.sensitivity("a", "policy").tidy()[:2]
    yield "sensitivity of an impact", rows[["estimate", "std_error"]], ["copy"]
    yield "impacts compared", hocsem.compare([named, named.cholesky()]), ["params", "bse"]
    tests = {
        "impact": named.test_impact(recursive=list("abc"), reps=49),
        "long run": named.test_long_run({"main": ["a"]}, reps=49),
        "proxy": named.test_proxy(proxy, "policy", reps=49),
    }
    for name, test in tests.items():
        yield f"test of the {name}", test, ["statistic", "df", "pvalue"]
    yield "models", panel, ["absorbed_names"]
    yield "var model", var.model, ["k_ar"]


def record():
    made = list(steps())
    lines = [
        f"{json.dumps(n)}: {json.dumps(program.use(item, members))}" for n, item, members in made
    ]
    objects = [item for _, item, _ in (*made, *program.steps())]
    signatures = {n: program.parameters(f) for n, f in program.functions(objects).items()}
    lines.append(f'"signatures": {json.dumps(signatures)}')
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record()
