"""The paper's solver for a plain array or frame, with no controls, labels or inference."""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from hocsem.checks.identification import no_solution
from hocsem.checks.profiles import profile
from hocsem.core import paper
from hocsem.core.arrays import Array
from hocsem.core.cumulants import transform
from hocsem.errors import quoted
from hocsem.estimation import Eigen, InMemoryStage, partial_out
from hocsem.estimation.estimators.base import choose_estimator
from hocsem.estimation.regressed import check_variation, independent_variables, require_enough
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.frames import as_frame, as_numbers
from hocsem.results.model import Data


class CumulantEig(NamedTuple):
    """The paper's estimate, as `cumulant_eig` returns and describes it."""

    eigenvalues: Array
    structural: Array | None
    mixing: Array


def _read(data: Any) -> tuple[list[str], Array]:
    """The columns' names, and their values (d, n)."""
    frame, columns = as_frame(data, "data", "y"), []
    if min(frame.shape) < 1 or len(frame) < 2:
        raise ValueError(f"data needs a column and at least two rows, but has shape {frame.shape}.")
    if frame.shape[1] > max(len(frame), limits.MAX_VARIABLES):
        raise ValueError(
            f"data has shape {frame.shape}, but each variable must be a column. Transpose it."
        )
    limits.check_design(len(frame), frame.shape[1], 0)
    for name, column in frame.items():
        if (values := as_numbers(column, name)) is None:
            raise ValueError(f"The column {name!r} is not numeric.")
        if count := np.count_nonzero(~np.isfinite(values)):
            raise ValueError(
                f"The column {name!r} is missing or infinite in {count} rows. Drop those rows "
                "first, or use HOCSystem, which drops and counts them."
            )
        columns.append(values)
    return list(frame.columns), np.array(columns)


def _centred(X: Array) -> InMemoryStage:
    return partial_out(X, np.ones((1, X.shape[1])))[0]


def cumulant_tensor(data: Data, order: int = 3) -> Array:
    """Compute the sample cumulant tensor of some variables.

    At order 3, entry (i, j, k) is the mean of the product of the centred variables i, j and k. At
    order 4 it is the fourth moment, less what normal variables with the same covariances would
    have. All means divide by the number of rows.

    Parameters
    ----------
    data : DataFrame or array
        One row for each observation and one column for each of d variables, with none missing.
    order : int, default 3
        The order, from 2 (the covariance) to 8.

    Returns
    -------
    array
        A symmetric array of shape ``(d,) * order``.

    See Also
    --------
    cumulant_eig : The paper's estimator, which is built on it.

    Examples
    --------
    >>> import hocsem
    >>> hocsem.cumulant_tensor([[0, 0], [0, 3], [3, 0]]).round(2).tolist()
    [[[2.0, -1.0], [-1.0, -1.0]], [[-1.0, -1.0], [-1.0, 2.0]]]
    """
    X, order = _read(data)[1], check.integer("order", order, 2)
    limits.check_order(order, len(X))
    scale = np.diag(np.where(np.ptp(X, axis=1) > 0, X.std(axis=1), 1))[None]
    standardised = paper.cumulant_tensors(_centred(X).average, np.linalg.inv(scale), (order,))
    return transform(standardised[order], scale, order).reshape((len(X),) * order)


def cumulant_eig(
    data: Data,
    *,
    order: check.Order = 3,
    w1: ArrayLike | None = None,
    w2: ArrayLike | None = None,
    n_shocks: int | None = None,
    uncorrelated: bool = False,
    orientation: check.Orientation = "sum",
    rng: check.Seed = 0,
) -> CumulantEig:
    """Estimate ``Lambda X = S`` by the eigenvector method of Jiang (2025).

    With G(w) the Hessian of the cumulant of w'X, the rows of Lambda are the eigenvectors of
    ``inv(G(w2)) @ G(w1)``. This is the estimate of ``fit(method="eigen")``, with no controls,
    labels or standard errors. It raises if there is no solution, but does not test identification.

    Parameters
    ----------
    data : DataFrame or array
        One row for each observation and one column for each of d variables, with none missing.
    order : int or tuple of int, default 3
        The order of the cumulant: 3 for skewness, 4 for excess kurtosis. Several are summed.
    w1, w2 : array, optional
        The two weight vectors, with one entry for each variable. By default `w1` is drawn
        uniformly between 0 and 1, and `w2` is all ones.
    n_shocks : int, optional
        The number r of errors whose cumulant is not zero, if that is not all of them. Only their
        columns of A are then identified, unless the errors are `uncorrelated`.
    uncorrelated : bool, default False
        Assume that the errors are uncorrelated. The covariance then takes the place of G(w2).
    orientation : {"sum", "largest"}, default "sum"
        Whether each eigenvector has a positive sum or a positive largest entry.
    rng : int or numpy Generator, default 0
        Seeds `w1`.

    Returns
    -------
    named tuple
        It has three fields.

        - ``eigenvalues``: the r eigenvalues, in decreasing order.
        - ``structural``: the rows (r, d) of Lambda, each of unit length. It is None where they are
          not identified.
        - ``mixing``: the matching columns (d, r) of A, scaled so that ``structural @ mixing`` is
          the identity. Without ``structural`` they have unit length.

    Raises
    ------
    IdentificationError
        If the eigenvalues are complex or repeated, or G(w2) is singular.

    See Also
    --------
    HOCSystem.fit : The same estimate with controls, standard errors and checks.
    cumulant_tensor : The cumulants behind G.

    Examples
    --------
    >>> import hocsem
    >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
    >>> rows = hocsem.cumulant_eig(data).structural
    >>> sorted((rows[:, 1] / rows[:, 0]).round(1).tolist())  # q - 2 p and q + 1.5 p
    [-2.0, 1.5]
    """
    names, X = _read(data)
    if (size := len(X)) < 2:
        raise ValueError("cumulant_eig needs at least two variables, one in each column.")
    rank = size if n_shocks is None else check.integer("n_shocks", n_shocks, 1, size)
    options = order, "eigen", uncorrelated, check.generator(rng), w1, w2, orientation
    estimator, stage = cast(Eigen, choose_estimator(size, rank, *options)), _centred(X)
    require_enough(stage.nobs, size, 1)
    check_variation(X, names, stage)
    if collinear := np.delete(names, independent_variables(stage.cov[0])[0]).tolist():
        raise ValueError(f"{quoted(collinear)} is collinear with the other columns. Leave it out.")
    cumulants = stage.cumulants(estimator.orders)
    are_zero = all(np.abs(tensor).max() < 1e-12 for tensor in cumulants.tensors.values())
    _, found = estimator.solve(stage)
    if are_zero or not found[0]:
        advice = "HOCSystem's default estimator may still find one."
        raise no_solution(estimator, profile(estimator).failure, advice)

    values, rows, columns, _ = estimator.solution(cumulants)
    if rows is None:
        return CumulantEig(values[0], None, paper.oriented(columns[0], orientation).T)
    structural = paper.oriented(rows[0], orientation)
    return CumulantEig(values[0], structural, columns[0].T / (structural * columns[0]).sum(axis=1))
