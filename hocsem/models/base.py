"""What the three models share."""

from typing import Any, TypeVar

import pandas as pd

from hocsem.checks import identification
from hocsem.errors import WeakIdentificationWarning, warn
from hocsem.estimators.base import Estimator
from hocsem.estimators.fit import Fit
from hocsem.first_stage.stage import FirstStage
from hocsem.inputs.covariance import CovOptions
from hocsem.inputs.design import Design
from hocsem.labeling.equations import Labeler
from hocsem.labeling.labels import Labels
from hocsem.results.base import R
from hocsem.storage.archive import Saveable

M = TypeVar("M", bound="Model")


class Model(Saveable):
    _design: Design

    @classmethod
    def _restore(cls: type[M], **state: Any) -> M:
        """Make a model from its checked design, without reading data again."""
        model = cls.__new__(cls)
        vars(model).update({f"_{name}": value for name, value in state.items()})
        return model

    def _state(self) -> dict[str, Any]:
        return {"design": self._design}

    @property
    def _stage(self) -> FirstStage:
        return self._design.stage

    @property
    def formula(self) -> str | None:
        """The formula, if the model was made from one."""
        return self._design.formula

    @property
    def endog_names(self) -> list[str]:
        """The names of the jointly determined variables."""
        return list(self._design.names)

    @property
    def exog_names(self) -> list[str]:
        """The names of the regressors in use."""
        return list(self._design.exog_names)

    @property
    def endog(self) -> pd.DataFrame:
        """The jointly determined variables, in the rows used."""
        return pd.DataFrame(self._design.endog.T, self._design.index, self.endog_names, copy=True)

    @property
    def exog(self) -> pd.DataFrame:
        """The regressors, in the rows used."""
        return pd.DataFrame(self._design.exog.T, self._design.index, self.exog_names, copy=True)

    def _default_labels(self, fit: Fit) -> tuple[Fit, Labels]:
        return Labeler(fit, self._design.names, self._design.exog_names, flips=False).default()

    def _estimate(
        self,
        results: type[R],
        estimator: Estimator,
        options: CovOptions,
    ) -> R:
        dependence = options.dependence
        fit, labels = self._default_labels(
            identification.require_fit(self._stage, estimator, results._kind)
        )
        doubts = identification.doubts(fit, dependence, results._kind)
        for doubt in doubts:
            warn(doubt, WeakIdentificationWarning)
        return results(self, fit, labels, options, doubts)

    def __repr__(self) -> str:
        names, nobs = ", ".join(self._design.names), len(self._design.index)
        return f"<{type(self).__name__}: {names}; {nobs} rows>"
