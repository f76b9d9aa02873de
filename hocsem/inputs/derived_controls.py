"""Controls that were made from a left-hand variable, and so cannot be exogenous."""

import numpy as np

from hocsem.core.arrays import Array

EXACT = 1e-7  # the unexplained share of a sum of squares that single precision can leave
FEWEST_VALUES = 7  # of a product, since a few could match by chance


def thinned(values: Array) -> Array:
    """At most 200 columns of `values`, from all over. Even steps could fall in with a cycle."""
    if (count := values.shape[-1]) <= 200:
        return values
    return values[..., np.unique((np.arange(200) * (5**0.5 - 1) / 2 % 1 * count).astype(int))]


def _distinct_values(columns: Array) -> Array:
    return np.asarray(1 + (np.diff(np.sort(columns), axis=1) > 0).sum(axis=1))


def _unexplained(columns: Array, basis: Array) -> Array:
    """The residuals of `columns` (k, m) on `basis` (q, m), over each column's own spread."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300
    return np.asarray(centred - centred @ np.linalg.pinv(basis, 1e-10) @ basis)


def _transforms_of(y: Array, exog: Array) -> Array:
    """The controls that are a power, the log or the exponential of `y`."""
    varied = np.flatnonzero(_distinct_values(exog) > 2)
    # An exponential at any rate shows in the control's log.
    positive = varied[exog[varied].min(axis=1) > 0]
    tried = np.vstack([exog[varied], np.log(exog[positive])])
    with np.errstate(all="ignore"):
        z = (y - y.mean()) / y.std()
        basis = np.array([z**0, z, z**2, z**3, np.log(y), np.log1p(y), y**0.5])
        basis /= np.abs(basis).max(axis=1, keepdims=True)
    left = _unexplained(tried, basis[np.isfinite(basis).all(axis=1)])
    return np.unique(np.append(varied, positive)[(left**2).sum(axis=1) < EXACT])


def _products_with(y: Array, exog: Array, factors: Array) -> Array:
    """The controls that are `y` times one of the `factors`, whether or not either was centred."""
    varied = np.flatnonzero(_distinct_values(exog) >= FEWEST_VALUES)
    z = (y - y.mean()) / (y.std() + 1e-300)
    linear = np.array([z**0, z])
    control, factor = _unexplained(exog[varied], linear), _unexplained(factors, linear)
    product = _unexplained(z * (factors - factors.mean(axis=1, keepdims=True)), linear)

    # For each pair, the regression of the control on the factor and then on their product.
    factor /= np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-6)
    product -= (product * factor).sum(axis=1, keepdims=True) * factor
    product /= np.maximum(np.linalg.norm(product, axis=1, keepdims=True), 1e-6)
    after_factor = (control**2).sum(axis=1, keepdims=True) - (control @ factor.T) ** 2
    after_product = after_factor - (control @ product.T) ** 2
    by_factor = ((after_product < EXACT**2 + EXACT * after_factor) & (after_factor > EXACT)).any(1)

    # The factor may be a dummy that is no control, such as that of an omitted category.
    by_dummy = ((exog[varied] == 0) | (np.abs(exog[varied] - y) < 1e-4 * y.std())).all(axis=1)
    return varied[by_factor | by_dummy]


def functions_of_outcomes(
    endog: Array, exog: Array, names: list[str], controls: list[str]
) -> list[str]:
    """Name the controls that are a transform of a left-hand variable, or a product with one.

    `endog` (d, m) and `exog` (k, m) hold some of the rows.
    """
    if not len(exog) or np.unique(endog, axis=1).shape[1] < 30:
        return []
    flaws, factors = [], np.vstack([exog, endog])
    for name, y in zip(names, endog, strict=True):
        for j in np.union1d(_transforms_of(y, exog), _products_with(y, exog, factors)):
            flaws.append(
                f"The control {controls[j]!r} is a function of the left-hand variable {name!r}, so "
                "it cannot be exogenous. The model must be linear in the left-hand variables."
            )
    return flaws
