"""The plug-in attributes through which the maketables package reads a result."""

import sys
from typing import Any

import pandas as pd

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "pvalue": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


def refuse_statsmodels_probe() -> None:
    """Call first in ``params``, so that maketables goes on to the plug-in attributes.

    maketables takes any object with params, bse and pvalues for a single statsmodels regression,
    before it looks for a plug-in, and then fails on our two-level index.
    """
    asker = sys._getframe(2)
    if asker.f_globals.get("__name__") == "maketables.extractors":
        raise AttributeError("maketables reads a hocsem result through its plug-in attributes.")


class MakeTablesSource:
    def _table_rows(self) -> tuple[str, pd.DataFrame, Any]:
        """The column heading, tidy rows indexed by their labels, and the result behind them."""
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        rows = self._table_rows()[1]
        return rows[list(_COLUMNS)].rename(columns=_COLUMNS).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_rows()[0]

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
        pvalue = result.test_identification().pvalue
        known = {"N": result.nobs, "se_type": result.cov_type, "identification_p": pvalue}
        return (known | {"checks": "FAILED" if result.concerns else "passed"}).get(key)
