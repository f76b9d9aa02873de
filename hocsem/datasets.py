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
    """List the example data sets.

    Returns
    -------
    list of str
        The names that `load` accepts.

    See Also
    --------
    load : Read one of them.

    Examples
    --------
    >>> import hocsem
    >>> hocsem.datasets.names()
    ['airfare', 'card', 'fish']
    """
    return sorted(path.stem for path in _folder().glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Read an example data set that is shipped with the package.

    Parameters
    ----------
    name : {"airfare", "card", "fish"}
        Fares and passengers on 1149 US routes over four years; Card's (1995) wages and schooling of
        3010 men; or Graddy's (1995) 97 days of prices and quantities at the Fulton fish market.

    Returns
    -------
    DataFrame
        A fresh copy. The manual describes its columns.

    See Also
    --------
    hocsem.simulate.supply_demand : Simulated data whose truth is known.

    Examples
    --------
    >>> import hocsem
    >>> card = hocsem.datasets.load("card")
    >>> card.shape
    (3010, 34)
    """
    if name not in names():
        raise ValueError(unknown("data set", name, names()))
    return pd.read_csv(_folder() / f"{name}.csv")
