"""Inference for a user's own functions of the coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.statistics import Contrasts
from hocsem.errors import warn
from hocsem.estimation.variance.influence_functions import Factored
from hocsem.inference import bootstrap
from hocsem.inference.uncertainty import Uncertainty, redraw
from hocsem.structure.fitted import Fitted

STEP = 1e-4  # of a numerical derivative, in standard errors
MANY_UNDEFINED = 0.01


@dataclass(frozen=True)
class _Function:
    """A user's function, of the coefficients `used`. The others stay at their estimates."""

    name: str
    function: Callable[[pd.Series], Any]
    params: pd.Series
    steps: Array
    used: Array

    def __call__(self, values: Array) -> float:
        """NaN where it is not defined."""
        every = self.params.to_numpy(copy=True)
        every[self.used] = values
        try:
            with np.errstate(all="ignore"):
                value = self.function(pd.Series(every, self.params.index, name=self.params.name))
        except (ArithmeticError, ValueError):
            if np.array_equal(values, self.estimates):
                raise
            return np.nan
        if not isinstance(value, Real):
            raise TypeError(
                f"The function {self.name!r} must return one real number, not "
                f"{type(value).__name__}."
            )
        return float(value) if np.isfinite(float(value)) else np.nan

    @property
    def estimates(self) -> Array:
        return np.asarray(self.params.to_numpy()[self.used])

    def gradient(self, values: Array) -> Array:
        def slope(k: int, step: float) -> float:
            move = step * (np.arange(len(values)) == k)
            return (self(values + move) - self(values - move)) / (2 * step)

        return np.array([slope(k, step) for k, step in enumerate(self.steps[self.used])])


def _read(name: str, function: Any, fitted: Fitted) -> _Function:
    if not callable(function):
        raise TypeError(f"{name!r} must be given a function of params, not {function!r}.")
    found = fitted.uncertainty()
    params = pd.Series(found.value, fitted.index.copy(), name="params")
    steps = STEP * np.where(found.bse > 0, found.bse, np.abs(found.value) + 1e-8)
    whole = _Function(name, function, params, steps, np.arange(len(params)))
    gradient = whole.gradient(found.value)
    if np.isnan(whole(found.value)) or np.isnan(gradient).any():
        raise ValueError(f"The function {name!r} is not a finite number at and near the estimates.")
    if not gradient.any():
        raise ValueError(
            f"The function {name!r} does not change with the coefficients near their estimates, so "
            "it has no standard error."
        )
    return _Function(name, function, params, steps, np.flatnonzero(gradient))


def _warn_if_curved(function: _Function, cov: Array, gradient: Array, error: float) -> None:
    """Follow the function for two standard errors each way, as far as an interval reaches."""
    start, move = function.estimates, 2 * cov @ gradient / error
    changes = [side * (function(start + side * move) - function(start)) for side in (1, -1)]
    if not all(0.5 < change / (2 * error) < 2 for change in changes):
        warn(
            f"{function.name!r} is far from linear within two standard errors of the estimates, as "
            "a ratio is if its denominator may be zero. Its standard error and interval are "
            "unreliable."
        )


def _studentised(function: _Function, draws: Array) -> Array:
    """Each draw's error in the function, in the draw's own standard errors: (draws, 1)."""
    ratios = np.empty((len(draws), 1))
    centre = function(function.estimates)
    for i, draw in enumerate(draws):
        values = function.estimates + draw[0]
        error, gradient = function(values) - centre, function.gradient(values)
        variance = gradient @ draw[1:] @ gradient
        ratios[i] = error / np.sqrt(variance) if variance > 0 else np.nan
    if (undefined := np.isnan(ratios).sum()) > MANY_UNDEFINED * len(draws):
        warn(
            f"{function.name!r} is not defined in {undefined} of {len(draws)} bootstrap draws, "
            "which are left out. Its interval is unreliable."
        )
    return ratios


def _uncertainty(fitted: Fitted, function: _Function) -> Uncertainty:
    picks = 1.0 * (function.used[:, None] == np.arange(len(function.params)))
    used, gradient = fitted.uncertainty().combine(picks), function.gradient(function.estimates)
    value, variance = np.array([function(function.estimates)]), gradient @ used.cov @ gradient
    if variance > 0:
        _warn_if_curved(function, used.cov, gradient, np.sqrt(variance))
    if fitted.options.cov_type != "bootstrap" or np.isnan(variance):
        return Uncertainty(value, Factored(np.array([[variance]])), used.df)
    fit, options, statistic = (
        fitted.fit,
        fitted.options,
        Contrasts(fitted.statistics["params"], picks),
    )
    ratios = _studentised(
        function, redraw(fit, statistic, options, bootstrap.errors_and_covariances)
    )
    scale = np.sqrt(gradient @ fit.covariance(statistic, options.dependence) @ gradient)
    return Uncertainty(value, Factored(np.array([[variance]])), ratios=ratios, scale=scale)


def derived(fitted: Fitted, functions: Any, alpha: float) -> pd.DataFrame:
    if not isinstance(functions, Mapping) or not functions:
        raise TypeError(
            "derived takes a dict from names to functions of params, such as "
            f"{{'double': lambda p: 2 * p[{fitted.index[0]!r}]}}."
        )
    rows = []
    for name, function in functions.items():
        found = _uncertainty(fitted, _read(name, function, fitted))
        rows.append([found.value[0], found.bse[0], *found.conf_int(alpha)[0]])
    index = pd.Index(list(functions), name="name", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["estimate", "std_err", "conf_low", "conf_high"])
