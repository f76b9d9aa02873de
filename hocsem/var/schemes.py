"""The conventional schemes on a fitted VAR: Cholesky's, long-run zeros, and a proxy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from hocsem.checks import instruments
from hocsem.checks.checks import Checks
from hocsem.checks.instruments import WEAK_F
from hocsem.checks.verdict import ASSUMED, WHICH, Outcome, cannot_tell
from hocsem.core.arrays import Array, inverse, transpose
from hocsem.core.statistics import COMPLEX_STEP, lower_factor
from hocsem.errors import IdentificationError
from hocsem.estimation import Estimator, FirstStage, Influence, InMemoryStage
from hocsem.estimation.estimators.base import Derivative
from hocsem.estimation.estimators.cholesky import Cholesky
from hocsem.estimation.estimators.tensor import place, with_covariances
from hocsem.estimation.first_stage.residuals import Residuals
from hocsem.inputs.names import position
from hocsem.inputs.options import level
from hocsem.results import plots
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.storage.archive import Saveable
from hocsem.tables import Summary
from hocsem.var.dynamics import lag_polynomial
from hocsem.var.fitted import FittedVAR
from hocsem.var.outside_series import read_proxy
from hocsem.var.reduced_form_tests import DIFFERENCE, unit_root_doubt
from hocsem.var.responses.results import Dynamics
from hocsem.var.summary import summarise_scheme

# The results of the conventional schemes, on the reduced form of a fitted VAR.


class SchemeResults(Dynamics, Saveable):
    """A conventional scheme. Its intervals follow the fit's ``cov_type``."""

    _scheme: ClassVar[str]
    _test: ClassVar[str]

    def __init__(self, _checks: Checks[FittedVAR]) -> None:
        self._checks, self._fitted = _checks, _checks.fitted

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """List the entries of `impact` with their inference, one in each row.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``variable``, ``shock``, ``estimate``, ``std_error``, ``statistic``,
            ``pvalue``, ``conf_low``, ``conf_high`` and ``status``.

        See Also
        --------
        summary : The same as a printed table.
        """
        return self._checks.rows("impact", self._fitted.impact_index, alpha).reset_index()

    def plot(self, *, alpha: float = 0.05, ax: Axes = None, fig: "Figure | None" = None) -> Figure:
        """Plot the impacts with their intervals, in one panel for each variable.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level: 0.05 gives 95% intervals.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        See Also
        --------
        irf : The responses at later horizons.
        """
        rows = self.tidy(alpha)
        title = plots.interval_title(f"{self._scheme}: impacts", alpha)
        rows = rows.assign(shock=rows["shock"] + " shock")
        return plots.interval_panels(
            rows, "variable", "shock", title, Canvas(ax, fig, self._checks.caveat_on_intervals())
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Show the impact matrix with its standard errors.

        Parameters
        ----------
        alpha : float, default 0.05
            An impact is starred if its interval at level 1 - `alpha` excludes zero.

        Returns
        -------
        Summary
            Print it, or call its ``as_latex()``, ``as_html()`` or ``as_csv()``.

        See Also
        --------
        hocsem.compare : This matrix beside the fit's own.
        """
        lead = f"{self._scheme}, identified {self._fitted.labels.rule}. {self._test} tests it."
        return summarise_scheme(self._checks, lead, level(alpha))

    def __repr__(self) -> str:
        return repr(self.summary())


class CholeskyResults(SchemeResults, tag="cholesky_results"):
    """A VAR identified by a recursive order, as `HOCVARResults.cholesky` returns it.

    Each shock has its variable's name, and both stay in the order of the data whatever the
    scheme's. Intervals follow the fit's ``cov_type``.

    Attributes
    ----------
    impact : DataFrame
        The effect of each shock (columns) on each variable on impact, scaled as in `irf`.
    impact_bse : DataFrame
        Standard errors of `impact`.
    standardized_shocks : DataFrame
        The shocks in standard deviations, signed as in `impact`.

    See Also
    --------
    HOCVARResults.test_impact : Test this scheme.
    """

    _scheme, _test = "Cholesky's scheme", "test_impact(recursive=)"


class LongRunResults(SchemeResults, tag="long_run_results"):
    """A VAR identified by long-run zeros, as `HOCVARResults.long_run` returns it.

    Each shock has its variable's name, and a positive long-run effect on that variable. Intervals
    follow the fit's ``cov_type``.

    Attributes
    ----------
    impact : DataFrame
        The effect of each shock (columns) on each variable on impact, scaled as in `irf`.
    impact_bse : DataFrame
        Standard errors of `impact`.
    standardized_shocks : DataFrame
        The shocks in standard deviations, signed as in `impact`.

    See Also
    --------
    HOCVARResults.test_long_run : Test this scheme.
    """

    _scheme, _test = "Blanchard and Quah's scheme", "test_long_run(recursive=)"


class ProxyResults(SchemeResults, tag="proxy_results"):
    """One shock identified by an instrument, as `HOCVARResults.proxy_svar` returns it.

    The shock has a standard deviation of one, and is signed like the instrument. Intervals
    follow the fit's ``cov_type``.

    Attributes
    ----------
    first_stage_f : float
        The robust F of the shock's own variable's residual on the proxy; weak below 10.
    impact : DataFrame
        The effect of each shock (columns) on each variable on impact, scaled as in `irf`.
    impact_bse : DataFrame
        Standard errors of `impact`.
    standardized_shocks : DataFrame
        The shocks in standard deviations, signed as in `impact`.

    See Also
    --------
    HOCVARResults.test_proxy : Test the instrument.
    """

    _scheme, _test = "A proxy SVAR", "test_proxy()"

    @property
    def first_stage_f(self) -> float:
        """The robust F of the shock's own variable's residual on the proxy; weak below 10."""
        return first_stage_f(self._fitted)


# Blanchard and Quah's scheme: the responses summed over all horizons are triangular.


@dataclass(frozen=True)
class LongRunScheme(Cholesky):
    """No shock has a summed effect on a variable before its own in the order `recursive`.

    The lag coefficients are the columns of the first stage's from ``lags[0]`` up to ``lags[1]``.
    """

    lags: tuple[int, int] = (0, 0)

    name = "long run"
    needs_stability = True

    def _polynomial(self, coef: Array) -> Array:
        only_lags = coef.shape[-1] == self.lags[1] - self.lags[0]  # as in a draw of the bands
        return lag_polynomial(coef if only_lags else coef[..., slice(*self.lags)])

    def _mixing(self, polynomial: Array, cov: Array) -> Array:
        sums = inverse(polynomial)
        factor = lower_factor(self._reordered(sums @ cov @ transpose(sums)))
        return np.asarray(polynomial @ self._reordered(factor, back=True))

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore", divide="ignore"):
            mixing = self._mixing(self._polynomial(samples.coef), samples.cov)
        found = np.asarray(np.isfinite(mixing).all(axis=(1, 2)))
        return np.where(found[:, None, None], mixing, np.eye(self.rank)), found

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """In the covariances of the shocks, and then in the entries of the lag polynomial."""
        covariances, _, d_cov = super().differentiate(stage, mixing)
        step, cells = 1j * COMPLEX_STEP, self.rank**2
        polynomial, cov = self._polynomial(stage.coef)[:, None], stage.cov[:, None]
        units = np.eye(cells).reshape(cells, self.rank, self.rank)
        moved = [
            self._mixing(polynomial, cov + step * d_cov),
            self._mixing(polynomial + step * units, cov),
        ]
        moments, d_mixing = covariances, moved[0].imag / COMPLEX_STEP
        if self.lags[1] > self.lags[0]:
            by_score = self._polynomial(step * stage.coef_moves()).imag / COMPLEX_STEP
            by_score = by_score.reshape(len(by_score), -1, cells)  # draws may share their controls
            by_score = np.broadcast_to(by_score, (len(mixing), *by_score.shape[1:]))
            entries = Influence(stage, (), transpose(by_score))
            moments = covariances.followed_by(entries)
            d_mixing = np.concatenate(moved, axis=1).imag / COMPLEX_STEP
        return Derivative(moments, d_mixing, place(d_cov, 0, d_mixing.shape[1]))

    def under_lags(self, mixing: Array, lag_coef: Array, cov: Array) -> Array:
        return self._mixing(lag_polynomial(lag_coef), cov)


def long_run(fitted: FittedVAR, order: Any) -> FittedVAR:
    names, lags, root = fitted.design.names, fitted.design.lag_rows, fitted.largest_root
    chain = fitted.chain(order)
    if not fitted.is_stable:
        raise IdentificationError(
            f"The VAR is unstable (largest root {root:.4f}), so its responses have no sum. "
            f"{DIFFERENCE}"
        )
    estimator = LongRunScheme((3,), len(names), True, chain, (lags.start, lags.stop))
    rule = f"by the long-run order {' -> '.join(names[i] for i in chain)}"
    return fitted.under(estimator, rule, dict(enumerate(names)))


def persistence(fitted: FittedVAR) -> Outcome:
    """The identification check of this scheme."""
    if not (doubt := unit_root_doubt(fitted)):
        return ASSUMED
    return cannot_tell(
        f"{doubt} The responses may then have no sum, so the long-run scheme may not identify "
        f"{WHICH}. {DIFFERENCE}"
    )


# One shock from an external instrument.
#
# A proxy that is correlated with one shock alone has covariances with the residuals that are
# proportional to that shock's impacts.


@dataclass(frozen=True, eq=False)
class ProxyScheme(Estimator):
    """`series` (1, n) has the proxy in the sample's rows, and NaN where it is not known."""

    series: Array = field(default_factory=lambda: np.empty((1, 0)))

    name = "proxy"
    redrawn = "in blocks"
    is_linear = True

    def fits(self, size: int, width: int, nobs: int) -> bool:
        return self.rank == 1 and self.series.ndim == 2

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        def products(resid: Array, proxy: Array) -> tuple[Array, Array]:
            known = np.concatenate([np.isfinite(proxy), np.nan_to_num(proxy)], axis=1)
            known = np.broadcast_to(known, (len(resid), *known.shape[1:]))
            return np.concatenate([known, resid], axis=1), known

        means = samples.average(products, samples.size + 2, self.series - np.nanmean(self.series))
        centre = means[:, :1, 1:] / np.maximum(means[:, :1, :1], 1e-300)
        covariances = means[:, 1:, 1:] - centre * means[:, 1:, :1]  # the proxy's own comes first
        found = covariances[:, 0, 0] > 1e-12 * means[:, 1, 1]
        return np.where(found[:, None, None], covariances[:, 1:], 1), found

    def centred(self, stage: InMemoryStage) -> tuple[Array, Array]:
        """The proxy and the residuals, less their means where it is known, and zero elsewhere."""
        proxy = stage.beside(self.series)
        known = np.isfinite(proxy)

        def centre(values: Array) -> Array:
            values, count = np.where(known, values, 0), known.sum(axis=-1, keepdims=True)
            return (values - values.sum(axis=-1, keepdims=True) / np.maximum(count, 1)) * known

        return centre(proxy), centre(stage.resid)

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """The first stage takes from the proxy what the lags explain of it."""
        rows = stage.all_rows()
        proxy, resid = self.centred(rows)
        products = resid * proxy - mixing
        products -= rows.resid * (proxy - rows.unexplained(proxy))
        units = np.tile(np.eye(stage.size)[..., None], (len(mixing), 1, 1, 1))
        return with_covariances(stage, Influence.of_rows(stage, products), units)

    def align(self, mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
        return mixing, np.zeros(mixing.shape[::2], dtype=bool)


def _strength(fitted: FittedVAR) -> instruments.Strength:
    """That of the shock's own variable's residual on the proxy and a constant."""
    estimator, stage = cast(ProxyScheme, fitted.estimator), fitted.fit.sample
    proxy, resid = (part[0] for part in estimator.centred(stage))
    proxy, resid = proxy / np.sqrt((proxy**2).mean()), resid[fitted.labels.targets[0]]
    coef, blocks = (proxy @ resid / stage.nobs)[None], [(slice(None), proxy, resid[None])]
    own = instruments.Instruments(stage, fitted.options.dependence, coef, lambda _: blocks)
    return instruments.conditional_strength(own, 0, ())


def first_stage_f(fitted: FittedVAR) -> float:
    """The robust F, unless a few events make that meaningless."""
    found = _strength(fitted)
    return found.effective if found.is_overstated else found.face_value


def strength(fitted: FittedVAR) -> Outcome:
    """The identification check of this scheme."""
    found, variable = _strength(fitted), fitted.left_variables[0]
    if found.effective >= WEAK_F:
        message = f"The proxy's first-stage F for {variable!r} is {found.face_value:.1f}."
        return Outcome(True, message)
    cause = (
        " Too few events drive it for its strength to be measured." if found.is_overstated else ""
    )
    return Outcome(
        False,
        f"The proxy is weak: its effective first-stage F for {variable!r} is "
        f"{found.effective:.1f}, below {WEAK_F:g}.{cause} So it does not identify {WHICH}. Bands "
        "for a shock of a given size are still valid: use irf(size=...).bootstrap().",
    )


def proxy_svar(fitted: FittedVAR, proxy: Any, variable: Any) -> FittedVAR:
    design = fitted.design
    if not isinstance(proxy, Mapping) or len(proxy) != 1:
        raise TypeError(
            "proxy_svar takes a dict with one shock's name and its proxy, such as "
            "{'policy': data['surprise']}. Call it once for each proxy."
        )
    ((shock, series),) = proxy.items()
    name, values = read_proxy(design, series)
    estimator = ProxyScheme((3,), 1, True, values[design.used][None])
    if variable is None:
        centred, resid = (part[0] for part in estimator.centred(fitted.fit.sample))
        own = int((np.abs(resid @ centred[0]) / np.linalg.norm(resid, axis=1)).argmax())
    else:
        own = position(variable, "variable", design.names)
    rule = f"by its correlation with {name} over {np.isfinite(estimator.series).sum()} periods"
    return fitted.under(estimator, rule, {own: str(shock)})
