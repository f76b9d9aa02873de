"""Inference for a user's own functions of the coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from numbers import Complex, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import lapack
from statsmodels.tools.numdiff import approx_fprime

from hocsem.checks.verdict import Reported
from hocsem.core.arrays import Array, row_blocks
from hocsem.core.statistics import Contrasts, Statistic
from hocsem.errors import warn
from hocsem.estimation import Dependence, Fit
from hocsem.estimation.variance.influence_functions import Factored
from hocsem.inference import bootstrap
from hocsem.inference.covariance import CovOptions
from hocsem.inference.uncertainty import Uncertainty, redraw
from hocsem.inputs import limits
from hocsem.inputs.names import position
from hocsem.labels.fitted import Fitted

STEP, WIDER_STEP, WIDEST_STEP = 0.005, 0.0637, 2  # of a numerical derivative, in standard errors
ROUGH = 0.02  # the share of a standard error that may depend on the step
SCATTERED = 1000  # coefficient vectors, on which a function is compared with its tangent
SPREAD_RATIO = 1.4  # by which their two spreads may differ
GRID = 200  # points, at which a function of one coefficient is checked
MANY_UNDEFINED, MANY_UNDEFINED_NEARBY = 0.01, 0.05  # of bootstrap draws, and of those vectors


class Params(pd.Series):
    """It finds ``I(z ** 2)`` as ``I(z**2)`` too, and answers an unknown name with the nearest."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and len(key) == 2 and all(isinstance(k, str) for k in key):
            key = key if key in self.index else _respelled(key, tuple(self.index))
        return super().__getitem__(key)


@lru_cache(maxsize=256)  # a function is called thousands of times
def _respelled(key: tuple[str, str], known: tuple[tuple[str, str], ...]) -> tuple[str, str]:
    equations = list(dict.fromkeys(equation for equation, _ in known))
    try:
        equation = equations[position(key[0], "equation", equations)]
        terms = [term for own, term in known if own == equation]
        return equation, terms[position(key[1], "term", terms)]
    except ValueError as error:
        raise KeyError(str(error)) from None


@dataclass(frozen=True)
class _Function:
    """A user's function, of the coefficients `used`. The others stay at their estimates."""

    name: str
    function: Callable[[pd.Series], Any]
    params: pd.Series
    scales: Array  # the coefficients' standard errors, where they have any
    used: Array
    roughness: float = 0.0  # how much of its standard error depends on the steps

    def __call__(self, values: Array) -> float:
        """NaN where it is not defined."""
        every = self.params.to_numpy(copy=True)
        every[self.used] = values
        try:
            with np.errstate(all="ignore"):
                value = self.function(Params(every, self.params.index, name=self.params.name))
            return self._number(value)
        except Exception as error:
            # A wrong name is a mistake even in a branch that the estimates do not take.
            if isinstance(error, KeyError) or np.array_equal(values, self.estimates):
                raise
            return np.nan

    def _number(self, value: Any) -> float:
        if isinstance(value, np.ndarray):  # np.where gives one of no dimensions
            value = value[()]
        if isinstance(value, Complex) and value.imag == 0:
            value = value.real
        if not isinstance(value, Real):
            kind = "Series" if isinstance(value, pd.Series) else type(value).__name__
            raise TypeError(f"The function {self.name!r} must return one real number, not {kind}.")
        return float(value) if np.isfinite(float(value)) else np.nan

    @property
    def estimates(self) -> Array:
        return np.asarray(self.params.to_numpy()[self.used])

    def gradient(self, values: Array, step: float = STEP) -> Array:
        steps = 2 * step * self.scales[self.used]  # statsmodels goes half of it each way
        return np.ravel(approx_fprime(values, self, steps, centered=True))


def _read(name: str, function: Any, reported: Reported) -> _Function:
    if not callable(function):
        raise TypeError(f"{name!r} must be given a function of params, not {function!r}.")
    found = reported.standard_errors()
    params, bse = pd.Series(found.value, reported.fitted.index.copy(), name="params"), found.bse
    scales = np.where(bse > 0, bse, np.abs(found.value) + 1e-8)
    whole = _Function(name, function, params, scales, np.arange(len(params)))
    gradient, wider = (whole.gradient(found.value, step) for step in (STEP, WIDER_STEP))
    if np.isnan(whole(found.value)) or np.isnan(gradient).any():
        raise ValueError(f"The function {name!r} is not a finite number at and near the estimates.")
    if not gradient.any():
        raise ValueError(
            f"The function {name!r} does not change with the coefficients near their estimates, so "
            "it has no standard error. If it rounds its result, or has a floor, a cap or a "
            "threshold, leave that out."
        )
    if not gradient.all():  # a coefficient that it is flat in may still count, by a jump
        wider = np.where(gradient == 0, whole.gradient(found.value, WIDEST_STEP), wider)
    roughness = float(np.linalg.norm(np.nan_to_num((wider - gradient) * bse)))
    return replace(whole, used=np.flatnonzero(gradient), roughness=roughness)


def _scatter(found: Uncertainty) -> Array:
    """Normal errors (SCATTERED, p) with the estimates' covariance, which may be singular."""
    scales = np.where(found.bse > 0, found.bse, np.inf)
    root, order, rank, _ = lapack.dpstrf(np.nan_to_num(found.cov / np.outer(scales, scales)))
    # Shuffled quantiles give each tail its due, which random draws would leave to chance.
    quantiles = stats.norm.ppf((np.arange(SCATTERED) + 0.5) / SCATTERED)
    normal = np.random.default_rng(0).permuted(np.tile(quantiles, (rank, 1)), axis=1).T
    return (normal @ np.triu(root[:rank]))[:, np.argsort(order)] * np.nan_to_num(found.bse)


def _is_curved(function: _Function, cov: Array, gradient: Array, error: float) -> bool:
    """Follow the function for two standard errors each way, as far as an interval reaches."""
    start, move = function.estimates, 2 * cov @ gradient / error
    changes = [side * (function(start + side * move) - function(start)) for side in (1, -1)]
    return not all(0.5 < change / (2 * error) < 2 for change in changes)


def _strays_from_tangent(function: _Function, gradient: Array, scatter: Array) -> bool:
    """Whether it spreads unlike its tangent when every coefficient moves, even those not used."""
    whole = replace(function, used=np.arange(len(function.params)))
    values = np.array([whole(whole.estimates + errors) for errors in scatter])
    defined = ~np.isnan(values)
    if defined.mean() < 1 - MANY_UNDEFINED_NEARBY:
        return True
    # What happens well beyond two standard errors does not bear on an interval.
    own, tangent = (
        np.clip(each, *np.quantile(each, [0.005, 0.995])).std()
        for each in (values[defined], scatter[defined][:, function.used] @ gradient)
    )
    return bool(max(own, tangent) > SPREAD_RATIO * min(own, tangent))


def _fault(function: _Function, cov: Array, gradient: Array, scatter: Array) -> str:
    """Why the delta method does not hold for this function; empty if it does."""
    error = np.sqrt(gradient @ cov @ gradient)
    if function.roughness > ROUGH * error:
        return (
            "is not smooth near the estimates. This may be caused by a minimum, a maximum or a "
            "threshold, or by rounding. If it uses float32 data, convert them with .astype(float)."
        )
    curved = error > 0 and _is_curved(function, cov, gradient, error)
    if curved or _strays_from_tangent(function, gradient, scatter):
        return (
            "is far from linear within two standard errors of the estimates, as a ratio is if its "
            "denominator may be zero, or a minimum if either value may be the smaller. Report the "
            "coefficients' own intervals instead."
        )
    return ""


def _studentised(function: _Function, draws: Array) -> Array:
    """Each draw's error in the function, in the draw's own standard errors: (draws, 1)."""
    ratios = np.empty((len(draws), 1))
    centre = function(function.estimates)
    for i, draw in enumerate(draws):
        values = function.estimates + draw[0]
        error, gradient = function(values) - centre, function.gradient(values)
        variance = gradient @ draw[1:] @ gradient
        ratios[i] = error / np.sqrt(variance) if variance > 0 else np.nan
    return ratios


def _studentised_in_turn(
    function: _Function, statistic: Statistic, truth: Array, fit: Fit, dependence: Dependence
) -> Array:
    """The same for a batch of refits, holding only a few of their covariance matrices at once."""
    measure = partial(bootstrap.errors_and_covariances, statistic, truth)
    blocks = row_blocks(len(fit.mixing), 4 * len(truth) ** 2, least=1)
    return np.concatenate([_studentised(function, measure(fit[b], dependence)) for b in blocks])


def _ratios(function: _Function, fit: Fit, statistic: Statistic, options: CovOptions) -> Array:
    """The bootstrap's t ratios, (draws, 1).

    A user's function may not be fit to send to workers, so they return each draw's covariance
    matrix, which is held twice over. Where that is too much, the draws are made without them.
    """
    size = len(function.used)
    if options.n_jobs != 1 and 2 * options.reps * size * (size + 1) <= limits.MAX_CELLS:
        draws = redraw(fit, statistic, options, bootstrap.errors_and_covariances)
        ratios = _studentised(function, draws)
    else:
        alone = replace(options, n_jobs=1)
        ratios = redraw(fit, statistic, alone, partial(_studentised_in_turn, function))
    return ratios


def _transformed_ends(reported: Reported, function: _Function, alpha: float) -> Array | None:
    """If it is monotone in one coefficient and ignores the rest, its values at that one's ends.

    However curved the function, they cover as often as the coefficient's own interval does.
    """
    if len(function.used) > 1 or reported.fitted.options.for_every_estimate:
        return None
    every = reported.uncertainty()
    low, high = every.conf_int(alpha)[function.used].T
    values = np.array([function(point) for point in np.linspace(low, high, GRID)])
    if not ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()):
        return None
    whole = replace(function, used=np.arange(len(function.params)))
    points = whole.estimates + _scatter(every)[:GRID]
    of_all, of_one = np.transpose([[whole(own), function(own[function.used])] for own in points])
    return np.sort(values[[0, -1]]) if np.array_equal(of_all, of_one, equal_nan=True) else None


def _picked(fitted: Fitted, function: _Function) -> Contrasts:
    return Contrasts.picking(fitted.statistics["params"], function.used, len(function.params))


def _by_delta_method(reported: Reported, function: _Function) -> tuple[Uncertainty, str]:
    """The function's value and standard error, and why that error does not hold, if it does not."""
    every, gradient = reported.standard_errors(), function.gradient(function.estimates)
    used = every.combine(_picked(reported.fitted, function).matrix)
    value, variance = np.array([function(function.estimates)]), gradient @ used.cov @ gradient
    found = replace(used, value=value, factors=Factored(np.array([[variance]])))
    fault = "" if np.isnan(variance) else _fault(function, used.cov, gradient, _scatter(every))
    return found, fault


def _by_bootstrap(
    fitted: Fitted, function: _Function, found: Uncertainty
) -> tuple[Uncertainty, str]:
    """The same with the draws' t ratios."""
    fit, options, statistic = fitted.fit, fitted.options, _picked(fitted, function)
    ratios = _ratios(function, fit, statistic, options)
    if (undefined := np.isnan(ratios).sum()) > MANY_UNDEFINED * len(ratios):
        fault = f"is not defined, or is flat, in {undefined} of {len(ratios)} bootstrap draws."
        return found, fault
    gradient = function.gradient(function.estimates)
    scale = np.sqrt(gradient @ fit.covariance(statistic, options.dependence) @ gradient)
    return replace(found, df=None, ratios=ratios, scale=scale, cautious=options.cautious), ""


def _row(reported: Reported, function: _Function, alpha: float) -> list[float]:
    """The estimate, its standard error, and the ends of its interval."""
    found, fault = _by_delta_method(reported, function)
    value, error = found.value.item(), found.bse.item()
    if np.isnan(error) or not found.has_intervals:
        return [value, np.nan if fault else error, np.nan, np.nan]
    if (ends := _transformed_ends(reported, function, alpha)) is not None:
        return [value, np.nan if fault else error, *ends]
    if not fault and reported.fitted.options.cov_type == "bootstrap":
        found, fault = _by_bootstrap(reported.fitted, function, found)
    if fault:
        warn(f"{function.name!r} gets no standard error or interval, since it {fault}")
        return [value, np.nan, np.nan, np.nan]
    return [value, error, *found.conf_int(alpha)[0]]


def derived(reported: Reported, functions: Any, alpha: float) -> pd.DataFrame:
    fitted = reported.fitted
    if not isinstance(functions, Mapping) or not functions:
        raise TypeError(
            "derived takes a dict from names to functions of params, such as "
            f"{{'double': lambda p: 2 * p[{fitted.index[0]!r}]}}."
        )
    return as_table(
        {name: _row(reported, _read(name, own, reported), alpha) for name, own in functions.items()}
    )


def as_table(rows: dict[Any, list[float]]) -> pd.DataFrame:
    index = pd.Index(list(rows), name="name", tupleize_cols=False)
    return pd.DataFrame(
        list(rows.values()), index, ["estimate", "std_err", "conf_low", "conf_high"]
    )
