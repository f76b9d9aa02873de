"""Impulse responses and variance shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hocsem.core import dynamics
from hocsem.core.arrays import Array, transpose
from hocsem.core.statistics import Impact, sd_impact
from hocsem.inputs.constraints import select
from hocsem.report import var_plots
from hocsem.var.bands import Outcome
from hocsem.var.paths import Paths, read_only


def _responses(
    impact: Impact, periods: int, cumulative: bool, coef: Array, mixing: Array, root: Array
) -> Array:
    paths = dynamics.responses(coef, impact.matrix(mixing, root @ transpose(root)), periods)
    return paths.cumsum(axis=1) if cumulative else paths


def _shares(periods: int, coef: Array, mixing: Array, root: Array) -> Array:
    return dynamics.variance_shares(coef, sd_impact(mixing, root @ transpose(root)), root, periods)


@dataclass(frozen=True, repr=False, eq=False)
class ImpulseResponses(Paths, tag="impulse_responses"):
    """Impulse responses, as returned by `HOCVARResults.irf`.

    Attributes
    ----------
    periods : int
    scale : {"sd", "unit"}
    cumulative : bool
    """

    scale: str
    cumulative: bool

    _value_name, _first_horizon = "estimate", 0

    def _outcome(self) -> Outcome:
        return partial(_responses, self._fitted.impact(self.scale), self.periods, self.cumulative)

    @property
    def irfs(self) -> Array:
        """The responses, an array (periods + 1, response, shock)."""
        return self._public(self._values)

    @property
    def cum_effects(self) -> Array:
        """The cumulative responses."""
        return self.irfs if self.cumulative else read_only(self._values.cumsum(axis=0))

    @property
    def _subject(self) -> str:
        size = "one-standard-deviation" if self.scale == "sd" else "unit-impact"
        return f"{'Cumulative responses' if self.cumulative else 'Responses'} to {size} shocks"

    def plot(
        self,
        *,
        response: str | Sequence[str] | None = None,
        shock: str | Sequence[str] | None = None,
        ax: Any = None,
        fig: Any = None,
    ) -> Any:
        """Plot a grid of responses (rows) by shocks (columns). Returns the figure."""
        return self._grid(self._subject, response, shock, ax, fig)

    def __repr__(self) -> str:
        return self._describe(self._subject)


@dataclass(frozen=True, repr=False, eq=False)
class VarianceDecomposition(Paths, tag="variance_decomposition"):
    """Shares of forecast-error variance, as returned by `HOCVARResults.fevd`."""

    _value_name, _first_horizon = "share", 1

    def _outcome(self) -> Outcome:
        return partial(_shares, self.periods)

    def _public(self, values: Array) -> Array:
        return read_only(values.swapaxes(0, 1))

    @property
    def decomp(self) -> Array:
        """The shares, an array (response, horizon, shock), from one step ahead to `periods`."""
        return self._public(self._values)

    def plot(
        self,
        *,
        response: str | Sequence[str] | None = None,
        shock: str | Sequence[str] | None = None,
        ax: Any = None,
        fig: Any = None,
    ) -> Any:
        """Plot stacked shares, or a grid if there are bands or a `shock`. Returns the figure."""
        subject = "Shares of forecast-error variance"
        if self._bands or shock is not None:
            return self._grid(subject, response, shock, ax, fig)
        rows = select(response, "response", self.responses)
        names = [self.responses[i] for i in rows]
        shares, canvas = self._values[:, rows], self._canvas(ax, fig)
        return var_plots.stacked_shares(self._horizons, shares, names, self.shocks, subject, canvas)

    def __repr__(self) -> str:
        return self._describe("Shares of forecast-error variance")
