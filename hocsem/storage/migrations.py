"""Bring the records of an older file up to today's schema. Inner records come first."""

import json
import math
import re
from collections.abc import Callable
from itertools import count, takewhile
from typing import Any

from hocsem.storage.codec import Record

_FITTED = {
    "system_results": "fitted_system",
    "var_results": "fitted_var",
    "factor_results": "fitted_factors",
}
_SEED_OF_ZERO = 5874934615388537135  # what rng=0 stood for in the name of a stored test
_INDEPENDENT = {"unit": "", "units": None, "periods": None, "doubt": ""}


def _split_results(tag: str, fields: dict[str, Any]) -> None:
    """Version 1 kept in one record what is now a model, a fitted model and its checks."""
    orientation, settings = fields.pop("orientation"), fields["estimator"].fields["settings"]
    if settings:
        settings["orientation"] = orientation
    fitted = {k: fields.pop(k) for k in ("estimator", "mixing", "labels", "options", "assessed")}
    made = Record(_FITTED[tag], fitted | {"design": fields["model"].fields["design"]})
    for step in STEPS[1:]:  # the reader migrates only the records that the file holds
        step(made)
    checks = {
        "fitted": made,
        "doubts": fields.pop("doubts"),
        "selection": fields.pop("rank_tests", ()),
        "known": {"identification": fields.pop("identified")},
        "outcomes": {},
        "eager": False,
    }
    fields["checks"] = Record("checks", checks)


def _from_version_1(record: Record) -> None:
    fields = record.fields = {key.lstrip("_"): value for key, value in record.fields.items()}
    if record.tag == "estimator":
        vectors = fields.pop("weights")
        fields["method"] = "refined" if vectors is None else "eigen"
        fields["settings"] = {} if vectors is None else {"w1": vectors[0], "w2": vectors[1]}
    elif record.tag == "labels":
        # Only shocks and factors that were given new names have no place for the controls' signs.
        fields["turned"] = fields["signs"].shape == fields["impact_signs"].shape
    elif record.tag == "cov_options":
        fields |= {"auto": False, "notes": ()}
    elif record.tag == "comparison":
        fields["failures"] = {}
    elif record.tag == "design":
        fields |= dict.fromkeys(["criterion", "dates", "weights", "absorbed"]) | {"dropped": {}}
    elif record.tag == "expression":
        fields |= {"reach": "row" if fields["code"] is None else "unknown", "history": None}
    elif record.tag == "var":
        fields["design"].fields["criterion"] = fields.pop("criterion")
    elif record.tag in _FITTED:
        _split_results(record.tag, fields)
    elif record.tag in ("impulse_responses", "variance_decomposition", "historical_decomposition"):
        fields["checks"] = fields.pop("results").fields["checks"]


def _from_version_2(record: Record) -> None:
    fields = record.fields
    if record.tag in _FITTED.values():
        fields["measured"] = {}
    elif record.tag == "design":
        fields |= {"skipped": None, "skipped_exog": None}
    elif record.tag == "labels":
        fields["rules"] = {}
    elif record.tag == "band_options":
        fields |= {"alphas": (fields.pop("alpha"),), "calibrate": False}
    elif record.tag == "bands":
        fields |= {"lower": fields["lower"][None], "upper": fields["upper"][None], "agreement": {}}
    elif record.tag == "impulse_responses":
        fields["sizes"] = {}


def _column_terms(coding: dict[str, Any]) -> list[tuple[int, ...]]:
    """Before version 4, only the columns' names recorded how many a numeric factor has."""

    def width(i: int) -> int:
        name = coding["factors"][i].fields["name"]
        numbered = (any(f"{name}[{j}]" in column for column in coding["names"]) for j in count())
        return max(len(list(takewhile(bool, numbered))), 1)

    terms = []
    for product in coding["products"]:
        columns = math.prod(width(i) if c is None else c.shape[1] for i, c in product)
        terms += [tuple(i for i, _ in product)] * min(columns, len(coding["names"]))
    return terms


def _from_version_3(record: Record) -> None:
    fields = record.fields
    if record.tag == "coding":
        fields["terms"] = _column_terms(fields)
    elif record.tag in ("design", "partitioned_design"):
        fields |= {"redundant": None, "weights_name": None, "equalised": False, "flaws": []}
    elif record.tag == "outcome":
        fields |= {"inconclusive": False, "touches": None}
    elif record.tag == "checks":  # it is worked out again, shock by shock
        fields["outcomes"].pop("identification", None)
    elif record.tag == "cov_options":
        fields |= {"group_names": (), "unmeasured": None}


def _from_version_4(record: Record) -> None:
    if record.tag == "outcome":
        record.fields["own_messages"] = {}
    elif record.tag == "uncertainty":
        record.fields["cautious"] = False
    elif record.tag == "variance_decomposition":
        record.fields["cumulative"] = False


def _one_test_each(fields: dict[str, Any]) -> None:
    """Before version 6 a check could have a test of its own, which then replaces the named one."""
    tests, size = fields["known"], len(fields["fitted"].fields["design"].fields["names"])
    usual = f"overid auto 999 {_SEED_OF_ZERO} {list(range(size))}"
    for key, test in list(tests.items()):
        if key.endswith(" screen") or key.startswith("overid "):
            del tests[key]
        if key == usual:
            tests["overid"] = test
        elif key.endswith(" screen") and test.fields["method"] != "screen":
            tests[key.removesuffix(" screen")] = test


def _without_bootstrap(fitted: dict[str, Any]) -> None:
    """Before version 6 the intervals under a confounder were analytic, whatever the fit's were."""
    options = fitted["options"].fields
    if options["cov_type"] == "bootstrap":
        kind = "delta" if options["maxlags"] is None else "HAC"
        kind = kind if options["groups"] is None else "cluster"
        options |= {"cov_type": kind, "scheme": None, "block_size": None}
        fitted["assessed"] = {}


def _from_version_5(record: Record) -> None:
    fields = record.fields
    if record.tag == "cov_options":  # it keeps every interval that it had
        fields |= {"cautious": False, "for_every_estimate": True, "no_intervals": ""}
    elif record.tag == "fitted_var":  # its intervals were cautious if it modelled the volatility
        fields["options"].fields["cautious"] = "scales" in fields["estimator"].fields["settings"]
    elif record.tag == "uncertainty":
        fields["has_intervals"] = True
    elif record.tag == "design":
        fields["layout"] = None
    elif record.tag == "expression":
        fields["learned"] = None
    elif record.tag == "confounding":
        fields["known"] = {}
        _without_bootstrap(fields["checks"].fields["fitted"].fields)
    elif record.tag == "var":
        fields["design"].fields["layout"] = Record("layout", _INDEPENDENT)
    elif record.tag == "checks":
        _one_test_each(fields)
    elif record.tag == "sensitivity":
        rows = fields["rows"]
        variants = rows.get("method", rows["variant"]).fillna(rows["variant"])
        rows = rows.drop(columns="method", errors="ignore")
        fields["rows"] = rows.assign(variant=variants, status="n/a")
        fields["rows"].loc[rows["doubtful"], "status"] = "failed"
    elif record.tag == "comparison":
        fields["rows"] = fields["rows"].assign(status="n/a")


def _as_tuple(key: str) -> Any:
    """Before version 7, the key ("Lewbel", (1, 0), (2,)) was written "Lewbel [1, 0] [2]"."""
    if not (found := re.fullmatch(r"(\w[A-Za-z ]*) ([\d[].*)", key)):
        return key
    parts = map(json.loads, re.findall(r"\[.*?]|\S+", found[2]))
    return found[1], *(tuple(part) if isinstance(part, list) else part for part in parts)


def _sort_flaws(design: dict[str, Any]) -> None:
    """Before version 7, only a flaw's text said what it was. A check now finds that of dummies."""
    flaws = [flaw for flaw in design["flaws"] if not flaw.startswith("The levels of")]
    said = " ".join(flaws)
    binary = [name for name in design["names"] if f"{name!r} takes only two values" in said]
    design |= {"flaws": flaws, "binary": binary}


def _from_version_6(record: Record) -> None:
    if record.tag in ("design", "saved_design", "partitioned_design"):
        _sort_flaws(record.fields)
        if record.tag != "partitioned_design":
            record.fields["interactions"] = None
    elif record.tag == "comparison":
        rows = record.fields["rows"]
        stars = sum(rows["pvalue"] < level for level in (0.1, 0.05, 0.01))
        record.fields |= {"rows": rows.assign(stars=stars), "digits": None, "own_notes": None}
    elif record.tag in ("checks", *_FITTED.values()):
        name = "known" if record.tag == "checks" else "measured"
        record.fields[name] = {_as_tuple(key): own for key, own in record.fields[name].items()}
    elif record.tag == "bands":
        record.fields["robust"] = False
    elif record.tag == "impulse_responses":
        record.fields["projected"] = False


STEPS: list[Callable[[Record], None]] = [
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
    _from_version_6,
]
"""``STEPS[v - 1:]`` takes a record of version v to the current one."""
