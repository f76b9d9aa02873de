"""Work with other packages: read their regressions, and let maketables read ours."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hocsem.inputs.formula.parsing import caller_frame
from hocsem.inputs.names import canonical
from hocsem.tables import one_line

NUMBERS = ["estimate", "std_error", "pvalue", "conf_low", "conf_high"]
SETUP = ("Absorbed effects", "Weights", "Clusters")


@dataclass(frozen=True)
class Column:
    """One regression. `rows` has `NUMBERS`, the ``term``, and whether that is ``joint``."""

    heading: str
    left: str
    rows: pd.DataFrame
    nobs: int | str
    cov_type: str
    setup: tuple[str, str, str] = ("", "", "")  # as `SETUP` names them
    source: str = ""  # for one of our results, its heading. Its rows then have their ``unit``
    identification: float = np.nan  # the p-value of that test
    first_stage_f: float = np.nan  # the least among its regressors


def _plain(name: object) -> str:
    """A name without the quotes that patsy and formulaic leave on it."""
    return str(canonical(str(name)).strip("`"))


def _numbers(result: Any, alpha: float) -> tuple[Any, Any, list[Any], Any, Any]:
    """The outcome's name, the terms, the columns of `NUMBERS`, the rows and the covariance type."""
    package = type(result).__module__.partition(".")[0]
    model: Any = getattr(result, "model", None)
    if package == "pyfixest" and hasattr(result, "coef"):
        columns = [result.coef(), result.se(), result.pvalue(), result.confint(alpha=alpha)]
        # pyfixest has no public names for these three.
        known = vars(result)
        return known["_depvar"], columns[0].index, columns, known["_N"], known["_vcov_type_detail"]
    if hasattr(result, "std_errors") and hasattr(result, "conf_int"):  # linearmodels
        left: Any = getattr(model, "dependent", None) or getattr(result, "dependent", "several")
        if not isinstance(left, str):
            left = (getattr(left, "cols", None) or left.vars)[0]
        known = vars(result)
        kind = known.get("_cov_type", known.get("_cov_estimator", ""))
        columns = [result.params, result.std_errors, result.pvalues, result.conf_int(1 - alpha)]
        return left, result.params.index, columns, result.nobs, getattr(result, "cov_type", kind)
    like_statsmodels = package != "hocsem" and hasattr(result, "bse")
    if like_statsmodels and hasattr(model, "endog_names") and np.ndim(result.bse) == 1:
        columns = [result.params, result.bse, result.pvalues, result.conf_int(alpha)]
        names = getattr(getattr(model, "data", None), "param_names", None)
        terms = getattr(result.params, "index", names)
        terms = model.exog_names if terms is None else terms
        return model.endog_names, terms, columns, result.nobs, getattr(result, "cov_type", "")
    raise TypeError(
        "compare takes results of HOCSystem and HOCVAR, and regressions with one outcome from "
        f"statsmodels, linearmodels and pyfixest, not {type(result).__name__}."
    )


def _setup(result: Any, cov_type: str) -> tuple[str, str, str]:
    """A peer's absorbed effects, weights and clusters, by name where it keeps their names."""
    known, model = vars(getattr(result, "_results", result)), getattr(result, "model", None)
    if "_fixef" in known:  # pyfixest
        effects = str(known["_fixef"] or "").replace("^", ":").split("+")
        weights, clusters = known.get("_weights_name") or "", known.get("_clustervar") or []
        return ", ".join(name.strip() for name in effects), weights, ", ".join(clusters)
    effects = [name.lower() for name in getattr(result, "included_effects", [])]
    effects += map(str, getattr(getattr(model, "_absorb", None), "columns", []))
    weights = getattr(model, "weights", None)
    weights = np.asarray(getattr(weights, "ndarray", getattr(weights, "values2d", weights)))
    regression = type(model).__name__ == "WLS" or hasattr(result, "std_errors")
    weighted = regression and weights.dtype.kind in "fiu" and np.ptp(weights) > 0
    clustered = "cluster" in cov_type.lower()
    return ", ".join(effects), "yes" if weighted else "", "yes" if clustered else ""


def peer_column(result: Any, heading: str, alpha: float) -> Column:
    left, terms, columns, nobs, cov_type = _numbers(result, alpha)
    rows = pd.DataFrame(np.column_stack(columns), columns=NUMBERS)
    rows = rows.assign(term=[_plain(term) for term in terms], joint=False)
    setup, strength = _setup(result, str(cov_type)), _first_stage_f(result)
    return Column(
        heading, _plain(left), rows, int(nobs), str(cov_type), setup, first_stage_f=strength
    )


def _first_stage_f(result: Any) -> float:
    """That of linearmodels, whose robust form is a chi-squared."""
    found = getattr(getattr(result, "first_stage", None), "diagnostics", None)
    if found is None or found.empty:
        return np.nan
    counts = np.where(found["f.dist"].str.startswith("chi2"), result.model.instruments.shape[1], 1)
    return float((found["f.stat"] / counts).min())


def same_term(name: str) -> tuple[str, ...]:
    """A key that is equal for one coefficient under any package's spelling."""
    name = re.sub(r"([^:]+)::([^:]+)", r"\1[T.\2]", name)  # pyfixest's i(k)
    factors = []
    for factor in re.split(r":(?![^\[(]*[\])])", name):
        variable, level = re.fullmatch(r"(.*?)(\[T\..*\])?", factor, re.DOTALL).groups("")  # type: ignore[union-attr]
        variable = re.sub(r"^C\(([^,]*)\)$", r"\1", variable) if level else variable
        variable = re.sub(r"""Q\(["'](.*?)["']\)|`(.*?)`""", r"\1\2", variable)
        level = re.sub(r"^(\[T\.-?\d+)\.0\]$", r"\1]", level).replace("[T.True]", "")
        factors.append((variable.replace(" ", "") if "(" in variable else variable) + level)
    return ("Intercept",) if name == "const" else tuple(sorted(factors))


def _contrast_levels(column: Column) -> dict[str, set[str]]:
    """For each categorical variable, the levels that are contrasted with its base level."""
    levels: dict[str, set[str]] = {}
    for factor in (factor for term in column.rows["term"] for factor in same_term(term)):
        variable, contrast, level = factor.partition("[T.")
        if contrast:
            levels.setdefault(variable, set()).add(level[:-1])
    return levels


def separate_base_levels(columns: list[Column]) -> tuple[list[Column], list[str]]:
    """Keep contrasts with different base levels out of one row. Also returns notes on that."""
    first: dict[str, tuple[str, set[str]]] = {}
    for column in sorted(columns, key=lambda column: not column.source):
        for variable, levels in _contrast_levels(column).items():
            first.setdefault(variable, (column.heading, levels))
    parted, notes = [], []
    for column in columns:
        terms = column.rows["term"]
        for variable, levels in _contrast_levels(column).items():
            heading, others = first[variable]
            which = f"{column.heading} and {heading} have"
            if levels - others and others - levels:
                uses = [any(f.startswith(f"{variable}[T.") for f in same_term(t)) for t in terms]
                terms = terms.mask(uses, terms + f" (base {' or '.join(sorted(others - levels))})")
                notes.append(
                    f"{which} different base levels of {variable}, so its contrasts are in "
                    "separate rows. Intercepts, and terms interacted with it, differ too."
                )
            elif levels != others:
                notes.append(f"{which} different levels of {variable}, and perhaps base levels.")
        parted.append(replace(column, rows=column.rows.assign(term=terms)))
    return parted, notes


def with_shared_terms(columns: list[Column]) -> list[Column]:
    """Give each coefficient one name: ours if we have it, and else the first that was seen."""
    ours_first = sorted(columns, key=lambda column: not column.source)
    spelling: dict[tuple[str, ...], str] = {}
    for term in (term for column in ours_first for term in column.rows["term"]):
        spelling.setdefault(same_term(term), "Intercept" if term == "const" else term)
    shared = []
    for column in columns:
        terms = column.rows["term"].map(lambda term: spelling[same_term(term)])
        # Two coefficients of one regression are never the same one.
        terms = terms.where(~terms.duplicated(keep=False), column.rows["term"])
        shared.append(replace(column, rows=column.rows.assign(term=terms)))
    return shared


# The plug-in attributes through which the maketables package reads a result.

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "pvalue": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


# maketables takes the names before it knows the format, and escapes none of them. So each is given
# a label that is plain text in LaTeX and HTML alike.
_PLAIN = str.maketrans(
    {"&": " and ", "%": " pct ", "$": " dollars ", "#": " no. ", "<": " lt ", ">": " gt "}
    | {"_": " ", "~": " on ", "^": "**", "{": "(", "}": ")", "\\": "/"}
)


def _plain_label(name: str) -> str:
    return " ".join(one_line(name).translate(_PLAIN).split())


def _key(name: str) -> str:
    """A level takes no label, so it is made plain itself. Underscores stay, to match peers."""
    head, bracket, level = name.partition("[")
    return head + bracket + one_line(level).translate(_PLAIN | {ord("_"): "_"})


def _effect_key(name: str) -> str:
    """maketables parts the effects' names at each "+"."""
    return " ".join(name.replace("+", " plus ").split())


def refuse_statsmodels_probe() -> None:
    """Call first in ``params``, so that maketables goes on to the plug-in attributes.

    maketables takes any object with params, bse and pvalues for a single statsmodels regression,
    before it looks for a plug-in, and then fails on our two-level index.
    """
    asker = caller_frame()
    if asker and asker.f_globals.get("__name__") == "maketables.extractors":
        raise AttributeError("maketables reads a hocsem result through its plug-in attributes.")


class MakeTablesSource:
    def _table_rows(self) -> tuple[str, pd.DataFrame, Any]:
        """The column heading, tidy rows indexed by their labels, and the result behind them."""
        raise NotImplementedError

    def _verdict(self) -> tuple[str, float]:
        """The verdict on what is shown, and the p-value of its identification."""
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        rows = self._table_rows()[1]
        return rows[list(_COLUMNS)].rename(index=_key, columns=_COLUMNS).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_rows()[0]

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        heading, rows, result = self._table_rows()
        parts = [part.partition("[")[0] for name in rows.index for part in (name, *name.split(":"))]
        names = [heading, *parts, *(re.sub(r"^C\(([^,]+).*\)$", r"\1", part) for part in parts)]
        names += map(_effect_key, result.model.absorbed_names)
        return {name: _plain_label(name) for name in names if _plain_label(name) != name}

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(map(_effect_key, self._table_rows()[2].model.absorbed_names)) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._table_rows()[2].cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "identification_p", "checks"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"identification_p": "Identification test (p)", "checks": "Checks"}

    def __maketables_stat__(self, key: str) -> Any:
        result = self._table_rows()[2]
        verdict, pvalue = self._verdict()
        known = {"N": result.nobs, "se_type": result.cov_type, "identification_p": pvalue}
        return (known | {"checks": _plain_label(verdict)}).get(key)
