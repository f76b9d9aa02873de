"""What the checks say of well-known models of real data, at the default options."""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import hocsem
from benchmarks.common import show
from hocsem.__main__ import CONTROLS
from hocsem.checks.checks import checks_of
from hocsem.tables import interval

# Series that may not be redistributed: the file, the left-hand variables and the lags.
VARS = {
    "Gertler and Karadi (2015)": ("gertler_karadi", "logcpi + logip + gs1 + ebp", 12),
    "Kilian (2009)": ("kilian2009_oil", "d_production + real_activity + real_oil_price", 24),
    "Herwartz and Ploedt (2016)": ("svars_usa", "x + pi + i", 6),
    "Luetkepohl and Netsunajev (2017)": ("svars_ln", "q + pi + c + s + r", 3),
    "Ludvigson, Ma and Ng (2021)": ("uncertainty", "uf + um + log_ip", 6),
    "the paper's on uncertainty": ("uncertainty", "uf + epu + ip", 6),
    "Jarocinski (2024)": ("fomc", "MP1 + TFUT02 + TFUT10 + SP500", 0),
    "FRED-MD": ("us_monthly", "INDPRO + UNRATE + CPIAUCSL + FEDFUNDS", 12),
}


def models(folder: Path | None) -> Iterator[tuple[str, Any]]:
    system = hocsem.HOCSystem.from_formula
    var = hocsem.HOCVAR.from_formula
    load = hocsem.datasets.load
    yield "schooling, Card (1995)", system(f"lwage + educ ~ {CONTROLS}", load("card"))
    yield "fish market", system("ltotqty + lavgprc ~ mon + tues + wed + thurs", load("fish"))
    yield "air fares", system("lpassen + lfare ~ concen | id + year", load("airfare"))
    macro = sm.datasets.macrodata.load_pandas().data[1:]
    yield "VAR, statsmodels' US data", var("infl + unemp + tbilrate ~ 1", macro, lags=4)
    if folder is None:
        return
    men = pd.read_csv(folder / "angrist_krueger.csv.gz")
    yield "schooling, Angrist and Krueger (1991)", system("lnw + s ~ C(yob)", men)
    firms = system("ik + q ~ cfk | gvkey + fyear", pd.read_stata(folder / "erickson_whited.dta"))
    yield "investment, Erickson and Whited", firms
    for name, (file, left, lags) in VARS.items():
        data = pd.read_csv(folder / f"{file}.csv")
        if file == "us_monthly":
            data[["INDPRO", "CPIAUCSL"]] = 100 * np.log(data[["INDPRO", "CPIAUCSL"]])
        yield f"VAR, {name}", var(f"{left} ~ 1", data, lags=lags)


def row(name: str, model: Any, **options: Any) -> list[str]:
    try:
        result = model.fit(**options)
    except hocsem.IdentificationError:
        return [name, f"{len(model.endog):,}", "", "", "no real solution"]
    verdict = checks_of(result).verdict()
    groups, cells = verdict.groups(), []
    for status in ("passed", "inconclusive", "failed"):
        # Equations or shocks with the same reasons are listed together.
        reasons: dict[str, list[str]] = {}
        for i in groups.get(status, []):
            why = "" if status == "passed" else f" ({', '.join(verdict.checks(status, [i]))})"
            reasons.setdefault(why, []).append(verdict.names[i])
        cells.append("; ".join(", ".join(names) + why for why, names in reasons.items()))
    return [name, f"{result.nobs:,}", *cells]


def instrumented() -> Iterator[list[str]]:
    system, load = hocsem.HOCSystem.from_formula, hocsem.datasets.load
    cases = {
        "Card": (f"lwage + educ ~ nearc4 + {CONTROLS}", "card", "nearc4"),
        "air fares": ("lpassen + lfare ~ concen | id + year", "airfare", "concen"),
        "fish market": ("ltotqty + lavgprc ~ mon + tues + wed + thurs + wave2", "fish", "wave2"),
    }
    for name, (formula, data, instrument) in cases.items():
        outcome = formula.split()[0]
        result = system(formula, load(data)).fit(exclude={outcome: [instrument]})
        found, ends = result.compare_iv(outcome).iloc[0], result.conf_int().loc[outcome].iloc[0]
        numbers = [f"{found[own]:.2f}" for own in ("estimate", "iv_estimate", "cumulant_share")]
        verdict = result.verdicts.loc[outcome, "status"]
        yield [name, verdict, *numbers, f"{found['effective_f']:.1f}", interval(*ends)]


OIL = ("d_production", "real_activity", "real_oil_price")
THEORIES = {  # the signs, their horizons, and the response to the first shock that is shown
    "Kilian (2009)": (
        {
            shock: dict(zip(OIL, signs, strict=True))
            for shock, signs in (("supply", "--+"), ("demand", "+++"), ("oil demand", "+-+"))
        },
        [0],
        "real_oil_price",
    ),
    "Gertler and Karadi (2015)": ({"policy": {"gs1": "+", "logcpi": "-"}}, range(6), "logip"),
}


def with_signs(folder: Path) -> Iterator[list[str]]:
    """The usual signs: one response after a year, and the time of its bands over Cholesky's."""

    def timed(scheme: Any) -> tuple[Any, float]:
        start = time.process_time()
        return scheme.irf(24).bootstrap(alpha=0.1, progress=False), time.process_time() - start

    for name, (signs, horizons, variable) in THEORIES.items():
        file, left, lags = VARS[name]
        data = pd.read_csv(folder / f"{file}.csv")
        model = hocsem.HOCVAR.from_formula(f"{left} ~ 1", data, lags=lags)
        result = model.fit(method="likelihood", volatility="garch")
        pvalue, usual = result.test_signs(signs, horizons=horizons).pvalue, timed(result.cholesky())
        for alone in (True, False):
            scheme = result.sign_svar(signs, horizons=horizons, theory_only=alone)
            bands, seconds = timed(scheme)
            cell = 12, bands.responses.index(variable), 0
            ends = interval(bands.lowest[cell], bands.highest[cell])
            ends = ends if checks_of(scheme).fitted.search.is_met else "empty"
            band = interval(bands.lower[cell], bands.upper[cell])
            test = "" if alone else f"{pvalue:.2f}"
            yield [name, variable, str(alone), ends, band, test, f"{seconds / usual[1]:.1f}"]


def against_svars(folder: Path) -> Iterator[list[str]]:
    """The angles to the impacts of id.cv in R's svars 1.3.11, with a break at 1979Q3."""
    theirs = np.array(
        [[0.6119, -0.5932, 0.2241], [0.7556, 1.2988, 0.1131], [-0.0290, 0.1573, 0.7085]]
    )
    model = hocsem.HOCVAR.from_formula(
        "x + pi + i ~ 1", pd.read_csv(folder / "svars_usa.csv"), lags=6
    )
    result = model.fit(method="likelihood", volatility=["1979Q3"])
    root = np.linalg.cholesky(result.sigma_u)
    white = [np.linalg.solve(root, impact) for impact in (theirs, result.impact)]
    white = [columns / np.linalg.norm(columns, axis=0) for columns in white]
    for shock, cosines in enumerate(np.abs(white[0].T @ white[1]), 1):
        yield [str(shock), f"{np.degrees(np.arccos(cosines.max())):.1f}"]


def against_proxy(folder: Path) -> Iterator[list[str]]:
    """Gertler and Karadi's interest-rate shock, by its volatility and by their proxy."""
    file, left, lags = VARS["Gertler and Karadi (2015)"]
    model = hocsem.HOCVAR.from_formula(
        f"{left} ~ 1", pd.read_csv(folder / f"{file}.csv"), lags=lags
    )
    result = model.fit(method="likelihood", volatility="garch")
    theirs = result.proxy_svar({"policy": "ff4_tc"}, variable="gs1").impact["policy"]
    root = np.linalg.cholesky(result.sigma_u)
    a, b = (np.linalg.solve(root, impact) for impact in (theirs, result.impact["gs1"]))
    angle = np.degrees(np.arccos(abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)))
    yield [f"{angle:.0f}", f"{result.test_proxy('ff4_tc', 'gs1').pvalue:.3f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds the files that are not shipped")
    warnings.simplefilter("ignore", UserWarning)
    folder, header = (
        parser.parse_args().folder,
        ["model", "rows", "passed", "inconclusive", "failed"],
    )
    show("At the default options", header, (row(*named) for named in models(folder)))
    series = (named for named in models(folder) if named[0].startswith("VAR"))
    show("By the likelihood", header, (row(*named, method="likelihood") for named in series))
    series = (named for named in models(folder) if named[0].startswith("VAR"))
    garch = {"method": "likelihood", "volatility": "garch"}
    show("By the likelihood, with volatility", header, (row(*named, **garch) for named in series))
    if folder:
        show("Degrees from svars", ["svars' shock", "degrees"], against_svars(folder))
        show("The rate shock and its proxy", ["degrees apart", "test_proxy"], against_proxy(folder))
        header = ["model", "response", "theory_only", "set", "90% band", "test_signs", "time"]
        show("With sign restrictions", header, with_signs(folder))
    header = ["model", "verdict", "estimate", "2SLS", "from cumulants", "F", "95% interval"]
    show("With an instrument", header, instrumented())
