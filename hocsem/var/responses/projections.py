"""Local projections: at each horizon h, the regression of y[t + h] on y[t] and its lags."""

from dataclasses import dataclass, replace

import numpy as np

from hocsem.core.arrays import Array, lagged, row_blocks, solve, transpose
from hocsem.core.memory import remembered
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.var import dynamics
from hocsem.var.responses.outcomes import Responses

RIDGE = 1e-10  # settles the coefficient of a dummy whose period a long horizon drops


def _reach(design: Regressed) -> Array:
    """For each row in use, how many horizons it serves before a skipped period or the end."""
    stops = np.flatnonzero(~np.append(design.has_equation, False))
    rows = np.flatnonzero(design.has_equation)
    return np.asarray(stops[np.searchsorted(stops, rows)] - rows)


def require_rows(design: Regressed, periods: int) -> None:
    if not design.lags:
        raise ValueError("Local projections need a VAR with at least one lag.")
    needed = len(design.exog) + limits.spare_rows(len(design.names))
    if periods > (longest := np.sort(_reach(design))[-min(needed, design.nobs)]):
        raise ValueError(
            f"These data have enough periods for local projections up to horizon {longest}, and "
            f"not {periods}. Ask for fewer periods, or fit fewer lags."
        )


def project(design: Regressed, series: Array, periods: int) -> Array:
    """The coefficients on y[t], (B, periods + 1, d, d), in a batch of `series` (B, d, T)."""
    size, rows, reach = len(design.names), np.flatnonzero(design.has_equation), _reach(design)
    # In the basis that makes the sample's own regressors orthonormal, no units can cost digits.
    basis = np.linalg.inv(np.linalg.qr(design.exog.T, mode="r"))
    regressors = np.repeat(design.exog[None], len(series), axis=0)
    regressors[:, design.lag_rows] = lagged(series, design.lags)[..., rows]
    regressors = basis.T @ regressors
    gram = regressors @ transpose(regressors) + RIDGE * np.eye(len(basis))
    found = np.tile(np.eye(size), (len(series), periods + 1, 1, 1))
    for horizon in range(1, periods + 1):
        ahead = np.take(series, design.lags + rows + horizon - 1, axis=-1, mode="clip")
        coef = solve(gram, regressors @ transpose(ahead * (reach >= horizon)))
        found[:, horizon] = transpose(basis[design.lag_rows][:size] @ coef)
        leaving = regressors[..., reach == horizon]
        gram -= leaving @ transpose(leaving)
    return found


@remembered
def estimated(design: Regressed, periods: int) -> Array:
    return project(design, design.series[None], periods)


@dataclass(frozen=True)
class Projections(Responses):
    """Responses that carry the impacts forward by the projections' `coef`, and not by the lags."""

    design: Regressed
    coef: Array

    follows_lags = False

    def after(self, lag_coef: Array, impact: Array) -> Array:
        return np.asarray(self.coef @ impact[..., None, :, :])

    def given(self, series: Array, true_lag_coef: Array) -> "Projections":
        """A draw's projections estimate the responses of the VAR that made it. Their errors are
        taken off the estimate, so the band allows for bias (Montiel Olea and Plagborg-Moller 2021).
        """
        truth = dynamics.responses(true_lag_coef, np.eye(series.shape[1]), self.periods)
        blocks = row_blocks(len(series), 3 * self.design.exog.size, least=1)
        drawn = np.concatenate([project(self.design, series[b], self.periods) for b in blocks])
        return replace(self, coef=self.coef - (drawn - truth))
