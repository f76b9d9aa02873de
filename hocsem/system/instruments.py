"""An equation's instruments: which they are, and how well they predict its regressors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hocsem.core.arrays import Array, inverse
from hocsem.core.memory import remembered
from hocsem.diagnostics.instruments import (
    WEAK_F,
    Block,
    Instruments,
    Strength,
    conditional_strength,
)
from hocsem.estimation import Dependence, FirstStage, InMemoryStage
from hocsem.structure.fitted import Fitted


@dataclass(frozen=True)
class Roles:
    """Positions in one equation: its `own` variable, those on its right, and its `instruments`."""

    own: int
    right: Array
    instruments: Array  # the controls that it excludes

    @classmethod
    def of(cls, fitted: Fitted, equation: int) -> "Roles":
        variables, controls = np.split(fitted.present[equation], [len(fitted.design.names)])
        own = fitted.labels.targets[equation]
        return cls(own, np.flatnonzero(variables), np.flatnonzero(~controls))

    @property
    def instrumented(self) -> bool:
        return 0 < len(self.right) <= len(self.instruments)

    def slopes(self, products: Array) -> Array:
        """The regression of its own variable on the others, given their mean `products`."""
        right = products[..., self.right, :]
        return np.asarray((inverse(right[..., self.right]) @ right[..., self.own, None])[..., 0])


def orthonormalising(stage: FirstStage, instruments: Array) -> Array:
    """The matrix (k, k) that turns the instruments' coefficients into orthonormal ones'."""
    precision = stage.controls.precision[0]
    return inverse(np.linalg.cholesky(precision[np.ix_(instruments, instruments)]))


@remembered
def _excluded(stage: FirstStage, dependence: Dependence, columns: tuple[int, ...]) -> Instruments:
    to_orthonormal = orthonormalising(stage, np.array(columns))
    coef = stage.coef[0][:, columns] @ to_orthonormal.T
    on_controls = to_orthonormal @ stage.controls.precision[0][list(columns)]

    def blocks(piece: InMemoryStage) -> Iterator[Block]:
        instruments = piece.controls.times(on_controls)
        yield slice(None), instruments, piece.raw_resid()[0] + coef @ instruments

    return Instruments(stage, dependence, coef, blocks)


def instruments_of(fitted: Fitted, equation: int) -> Instruments:
    """The controls that an equation excludes. It must have some."""
    columns = tuple(Roles.of(fitted, equation).instruments.tolist())
    return _excluded(fitted.fit.stage, fitted.options.dependence, columns)


def strength_for(fitted: Fitted, equation: int, variable: int, given: list[int]) -> Strength:
    if len(Roles.of(fitted, equation).instruments) <= len(given):
        return Strength(0.0, 0.0)
    return conditional_strength(instruments_of(fitted, equation), variable, tuple(given))


def effective_fs(fitted: Fitted, equation: int) -> Array | None:
    """Each regressor's effective F, given the others; None if it was not saved with the result."""
    right = Roles.of(fitted, equation).right.tolist()

    def compute() -> Array:
        found = [strength_for(fitted, equation, j, [k for k in right if k != j]) for j in right]
        return np.array([own.effective for own in found])

    return fitted.from_rows(("effective F", equation), compute)


def has_strong_instruments(fitted: Fitted, equation: int) -> bool:
    """Whether they identify the equation with no help from the cumulants."""
    if not Roles.of(fitted, equation).instrumented:
        return False
    found = effective_fs(fitted, equation)
    return found is not None and bool(found.min() >= WEAK_F)


def well_predicted(fitted: Fitted, equation: int) -> list[int]:
    """Some regressors for which instruments that cannot serve them all are strong."""
    right, found = Roles.of(fitted, equation).right.tolist(), list[int]()
    for j in right:
        if strength_for(fitted, equation, j, found).effective >= WEAK_F:
            found.append(j)
    return found[: len(right) - 1]


def predictors(fitted: Fitted, equation: int, variables: Array) -> Array:
    """The instruments' weights (m, k) in their covariances with some `variables` (m, d)."""
    stage, columns = fitted.fit.stage, Roles.of(fitted, equation).instruments
    to_orthonormal = orthonormalising(stage, columns)
    return np.asarray(variables @ stage.coef[0][:, columns] @ to_orthonormal.T @ to_orthonormal)
