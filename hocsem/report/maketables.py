"""The plug-in attributes through which the maketables package reads a result."""

import re
from typing import Any

import pandas as pd

from hocsem.inputs.formula.parsing import caller_frame
from hocsem.report.tables import one_line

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


def _plain(name: str) -> str:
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
        return {name: _plain(name) for name in names if _plain(name) != name}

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
        return (known | {"checks": _plain(verdict)}).get(key)
