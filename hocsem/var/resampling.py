"""Rebuild a VAR's series from redrawn residuals."""

import numpy as np

from hocsem.core.arrays import Array, lagged, transpose
from hocsem.estimation import Dependence, Fit, InMemoryStage, partial_out
from hocsem.estimation.regressed import Regressed
from hocsem.inference.runner import draws_per_chunk
from hocsem.inference.schemes import IndependentErrors, block_rows
from hocsem.var import dynamics


class Recursive:
    """Redraw whole residual vectors, singly or in blocks, and run the VAR forward.

    The first `lags` rows, the trend, the exogenous terms and the residuals of skipped periods stay
    as they were. With `scaled`, the residuals come from that scheme, which keeps each period's
    volatility.
    """

    def __init__(
        self,
        design: Regressed,
        lag_coef: Array,
        block_size: int | None,
        scaled: IndependentErrors | None = None,
    ) -> None:
        self.scaled = scaled
        self.lag_coef, self.block_size, self.lags = lag_coef, block_size, design.lags
        self.history = design.series[:, : design.lags]
        self.used = slice(None) if design.skipped is None else design.has_equation
        size, nobs = design.endog.shape
        remainder = design.series[:, design.lags :] - lag_coef[0] @ design.all_exog[design.lag_rows]
        others = np.delete(design.exog, design.lag_rows, axis=0)
        self.fixed = partial_out(remainder[:, self.used], others)[0]
        self.drift = remainder.T.copy()
        self.drift[self.used] -= self.fixed.raw_resid()[0].T
        self.stretch = np.sqrt(nobs / design.stage.df_resid)
        self.shocks = design.stage.all_rows().resid[0].T * self.stretch
        self.centre = np.zeros(1)
        if block_size:
            # Rows near the ends fall in fewer blocks, so each place in a block has its own mean.
            reach = nobs - block_size + 1
            means = [self.shocks[i : i + reach].mean(axis=0) for i in range(block_size)]
            self.centre = np.resize(means, (nobs, size))
        self.chunk = draws_per_chunk(nobs * size * (1 + design.lags // 8) + size**4)

    def residuals(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Residuals (B, n, d), and the row of the sample (B, d, n) that each shock is from."""
        if self.scaled:
            resid, rows = self.scaled.redraw(rng, count)
            return transpose(resid) * self.stretch, rows
        nobs, size = self.shocks.shape
        rows = block_rows(rng, count, nobs, self.block_size or 1)
        return self.shocks[rows] - self.centre, np.broadcast_to(rows[:, None], (count, size, nobs))

    def run(self, resid: Array) -> Array:
        """The series (B, d, T) that `resid` (B, n, d) give."""
        impulses = np.repeat(self.drift[None], len(resid), axis=0)
        impulses[:, self.used] += resid
        path = dynamics.propagate(self.lag_coef, impulses[..., None], self.history.T)
        history = np.broadcast_to(self.history, (len(resid), *self.history.shape))
        return np.concatenate([history, transpose(path[..., 0])], axis=-1)

    def _samples(self, series: Array) -> InMemoryStage:
        endog, lags = series[..., self.lags :], lagged(series, self.lags)
        return self.fixed.with_regressors(endog[..., self.used], lags[..., self.used])

    def regress(self, resid: Array) -> InMemoryStage:
        """The samples that `resid` (B, n, d) give, with the lag coefficients alone as `coef`."""
        return self._samples(self.run(resid))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[InMemoryStage, Array, Array]:
        """`count` samples, the rows behind their `residuals`, and their series."""
        resid, rows = self.residuals(rng, count)
        stage = self._samples(series := self.run(resid))
        return stage if self.scaled else stage.drawn_from(rows[:, 0]), rows, series


def keeping_scales(fit: Fit) -> IndependentErrors | None:
    """The scheme that puts a fit's changing scales back, if it has any."""
    return (
        IndependentErrors(fit, Dependence(), independent=False)
        if fit.estimator.has_scales
        else None
    )


def leverage_shrinkage(stage: InMemoryStage) -> Array:
    """The share of each error's size (n,) that its residual keeps. A wild bootstrap undoes it."""
    return np.asarray(np.sqrt(np.maximum(1 - stage.controls.leverage()[0], 0.05)))
