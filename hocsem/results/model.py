"""What the three models share."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike
from patsy import EvalEnvironment

from hocsem.checks.checks import Checks, advice_if_weak, make_checks
from hocsem.checks.identification import no_solution
from hocsem.checks.profiles import profile
from hocsem.estimation import Estimator, try_fit
from hocsem.estimation.regressed import Regressed
from hocsem.estimation.saved import as_saved
from hocsem.inference.covariance import CovOptions
from hocsem.inputs.options import flag
from hocsem.labels.fitted import F
from hocsem.storage.archive import Saveable

M = TypeVar("M", bound="Model")

# The types of the arguments that models and results share.
Data: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike
Column: TypeAlias = str | pd.Series | ArrayLike  # a name, or a value for each row
Effects: TypeAlias = str | Sequence[str] | pd.Series | pd.DataFrame
Subset: TypeAlias = pd.Series | slice | ArrayLike
Environment: TypeAlias = int | Mapping[str, object] | EvalEnvironment
Date: TypeAlias = str | int | datetime.date | pd.Period
Dates: TypeAlias = Date | slice | Sequence[Date | slice] | Column
Signs: TypeAlias = Mapping[str, Mapping[str, str | int]] | pd.DataFrame | ArrayLike
Restrictions: TypeAlias = str | Sequence[str] | Mapping[tuple[str, str], float] | ArrayLike


class Model(Saveable):
    _design: Regressed

    @classmethod
    def _restore(cls: type[M], _design: Regressed) -> M:
        """Make a model from its checked design, without reading data again."""
        model = cls.__new__(cls)
        model._design = _design
        return model

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        return {"_design": as_saved(self._design, rows)}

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
    def absorbed_names(self) -> list[str]:
        """The names of the absorbed fixed effects."""
        return self._design.absorbed.names if self._design.absorbed else []

    @property
    def endog(self) -> pd.DataFrame:
        """The jointly determined variables, in the rows used."""
        return self._design.by_row(self.endog_names, lambda piece: piece.endog)

    @property
    def exog(self) -> pd.DataFrame:
        """The regressors, in the rows used."""
        return self._design.by_row(self.exog_names, lambda piece: piece.exog())

    def _on(self: M, design: Regressed) -> M:
        """This model, or its twin on a design that was adapted to an estimator."""
        return self if design is self._design else self._restore(design)

    def _estimate(
        self,
        kind: type[F],
        estimator: Estimator,
        design: Regressed,
        options: CovOptions,
        checks: bool,
        make: Callable[..., Any] = make_checks,
    ) -> tuple[F, Checks[F]]:
        eager = flag("checks", checks)
        if (fit := try_fit(design.reduced_stage, estimator)) is None:
            advice = advice_if_weak(kind, design, options, estimator)
            raise no_solution(estimator, profile(estimator).failure, advice)
        fitted = kind(design, *kind.default_labels(fit, design), options).settled()
        found = make(fitted, eager=eager).identified()
        if eager:
            found.failures()
        return fitted, found.announced()

    def __repr__(self) -> str:
        names, nobs = ", ".join(self._design.names), self._design.nobs
        return f"<{type(self).__name__}: {names}; {nobs} rows>"
