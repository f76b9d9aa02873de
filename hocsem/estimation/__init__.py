"""From rows to estimates: the first stage, the estimators, and their variances."""

from hocsem.estimation.estimators.base import Estimator
from hocsem.estimation.estimators.eigen import Eigen
from hocsem.estimation.estimators.fit import Fit, try_fit
from hocsem.estimation.estimators.likelihood import Likelihood
from hocsem.estimation.estimators.phase import Phase
from hocsem.estimation.estimators.refined import Refined
from hocsem.estimation.estimators.volatility import VolatileLikelihood
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.estimation.variance.dependence import Dependence, under_null
from hocsem.estimation.variance.influence_functions import Influence
from hocsem.estimation.variance.moments import joint_cumulants

__all__ = [
    "Dependence",
    "Eigen",
    "Estimator",
    "FirstStage",
    "Fit",
    "InMemoryStage",
    "Influence",
    "Likelihood",
    "Phase",
    "Refined",
    "VolatileLikelihood",
    "joint_cumulants",
    "partial_out",
    "try_fit",
    "under_null",
]
