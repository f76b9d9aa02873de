"""Example data, shipped with the package."""

from pathlib import Path

import pandas as pd

from hocsem.errors import unknown

__all__ = ["load", "names"]


def _folder() -> Path:
    """A wheel carries the files inside the package; a checkout keeps them beside it."""
    package = Path(__file__).parent
    return package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"


def names() -> list[str]:
    """The names that `load` accepts."""
    return sorted(path.stem for path in _folder().glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Read an example data set. No network is used.

    Parameters
    ----------
    name : {"airfare", "card", "fish"}
        Fares and passengers on 1149 US routes over four years; Card's (1995) wages and schooling
        of 3010 men; or Graddy's (1995) 97 days of prices and quantities at the Fulton fish market.
        The manual describes the columns.
    """
    if name not in names():
        raise ValueError(unknown("data set", name, names()))
    return pd.read_csv(_folder() / f"{name}.csv")
