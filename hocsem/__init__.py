"""Simultaneous equations, structural VARs and factor models from higher-order cumulants.

The method is from Ziyu Jiang, "Identification and Estimation of Simultaneous Equation Models
Using Higher-Order Cumulant Restrictions", arXiv:2501.06777. Only the names listed here are public.
"""

from hocsem import datasets, simulate
from hocsem._version import __version__
from hocsem.errors import (
    IdentificationError,
    LabelingError,
    SpecificationWarning,
    WeakIdentificationWarning,
)
from hocsem.models.factor import HOCFactor
from hocsem.models.system import HOCSystem
from hocsem.models.var import HOCVAR
from hocsem.results.compare import compare
from hocsem.storage.archive import load

__all__ = [
    "HOCVAR",
    "HOCFactor",
    "HOCSystem",
    "IdentificationError",
    "LabelingError",
    "SpecificationWarning",
    "WeakIdentificationWarning",
    "__version__",
    "compare",
    "datasets",
    "load",
    "simulate",
]
