"""What responses and variance shares have in common: bands, tidy rows and a grid of plots."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd

from hocsem.checks.suite import Checks
from hocsem.core.arrays import Array
from hocsem.errors import WeakIdentificationWarning, warn
from hocsem.fitted.var import FittedVAR
from hocsem.habits import Hinted
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.constraints import select
from hocsem.inputs.covariance import block_size as read_block_size
from hocsem.report import var_plots
from hocsem.report.canvas import Canvas
from hocsem.storage.archive import Saveable
from hocsem.var.bands import BandOptions, Bands, Outcome, bootstrap_bands

P = TypeVar("P", bound="Paths")

MANY_AMBIGUOUS = 0.2


def read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


def long_table(levels: dict[str, Any], columns: dict[str, Array]) -> pd.DataFrame:
    """One row for each cell of arrays whose axes are `levels`."""
    cells = np.indices([len(level) for level in levels.values()]).reshape(len(levels), -1)
    labels = {
        name: pd.Index(level, tupleize_cols=False).to_flat_index().take(cell)
        for (name, level), cell in zip(levels.items(), cells, strict=True)
    }
    return pd.DataFrame(labels | {name: values.flatten() for name, values in columns.items()})


@dataclass(frozen=True, repr=False, eq=False)
class Paths(Saveable, Hinted):
    """Values by horizon, response and shock, with optional bands."""

    _checks: Checks[FittedVAR]
    periods: int
    _bands: Bands | None

    _value_name: ClassVar[str]
    _first_horizon: ClassVar[int]

    @property
    def _fitted(self) -> FittedVAR:
        return self._checks.fitted

    def __post_init__(self) -> None:
        check.size("periods", self.periods, self._first_horizon, limits.MAX_PERIODS)

    def _outcome(self) -> Outcome:
        raise NotImplementedError

    def _public(self, values: Array) -> Array:
        """From (horizon, response, shock) to the layout that statsmodels uses."""
        return read_only(values)

    @cached_property
    def _values(self) -> Array:
        fit = self._fitted.fit
        return self._outcome()(self._fitted.lag_coef, fit.mixing, fit.cumulants.root)[0]

    @property
    def responses(self) -> list[str]:
        """The names of the responding variables."""
        return list(self._fitted.design.names)

    @property
    def shocks(self) -> list[str]:
        """The names of the shocks."""
        return list(self._fitted.labels.names)

    @property
    def lower(self) -> Array | None:
        """The lower ends of the bands, shaped like the estimates; None before `bootstrap`."""
        return self._public(self._bands.lower) if self._bands else None

    @property
    def upper(self) -> Array | None:
        """The upper ends of the bands; None before `bootstrap`."""
        return self._public(self._bands.upper) if self._bands else None

    @property
    def n_failed(self) -> int | None:
        """How many draws had no real solution and were left out."""
        return self._bands.n_failed if self._bands else None

    @property
    def n_ambiguous(self) -> int | None:
        """How many draws had a shock that resembled two of the estimate's about equally."""
        return self._bands.n_ambiguous if self._bands else None

    @property
    def sign_share(self) -> float | None:
        """The share of draws that satisfy the signs given to ``label``; NaN if there were none."""
        return self._bands.sign_share if self._bands else None

    def bootstrap(
        self: P,
        reps: int = 999,
        *,
        alpha: float = 0.05,
        scheme: Literal["residual", "block"] = "residual",
        block_size: int | None = None,
        bias_correct: bool = False,
        simultaneous: bool = False,
        rng: check.Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> P:
        """Return a copy with percentile bands in `lower` and `upper`.

        Each draw is refitted, and its shocks are matched to the estimate's in order and sign.

        Parameters
        ----------
        reps : int
        alpha : float
            The bands have level 1 - alpha.
        scheme : {"residual", "block"}
            Redraw residual vectors singly, or in moving blocks of `block_size`, which keeps
            volatility clustering. There is no wild scheme: it would erase the skewness.
        block_size : int, optional
            The default is 1.5 times the cube root of the number of rows.
        bias_correct : bool
            Correct the draws' lag coefficients for small-sample bias. The estimate is unchanged.
        simultaneous : bool
            Sup-t bands, which cover each path at all horizons at once.
        rng : int or Generator
        n_jobs : int
            joblib workers. The result does not depend on their number.
        progress : bool, optional
            By default a bar appears on long runs if tqdm is installed.
        """
        if check.choice("scheme", scheme, ("residual", "block")) == "block":
            block_size = read_block_size(block_size, self._fitted.fit.stage.nobs)
        elif block_size is not None:
            raise ValueError("block_size belongs to scheme='block'.")
        options = BandOptions(
            check.reps(reps),
            check.level(alpha),
            block_size,
            check.flag("bias_correct", bias_correct),
            check.flag("simultaneous", simultaneous),
            check.draw_seed(rng),
        )
        bands = bootstrap_bands(
            self._fitted, self._outcome(), options, check.workers(n_jobs), progress
        )
        if bands.n_ambiguous > MANY_AMBIGUOUS * reps:
            warn(
                f"In {bands.n_ambiguous} of {reps} draws the shocks could not be told apart. The "
                "model is weakly identified, and matching makes the bands too narrow.",
                WeakIdentificationWarning,
            )
        return replace(self, _bands=bands)

    @property
    def _horizons(self) -> Array:
        return np.arange(self._first_horizon, self.periods + 1)

    def _layers(self) -> dict[str, Array]:
        band = {"lower": self._bands.lower, "upper": self._bands.upper} if self._bands else {}
        return {self._value_name: self._values} | band

    def tidy(self) -> pd.DataFrame:
        """One row for each horizon, response and shock."""
        return long_table(
            {"horizon": self._horizons, "response": self.responses, "shock": self.shocks},
            self._layers(),
        )

    def _title(self, subject: str) -> str:
        if self._bands:
            options = self._bands.options
            kind = "simultaneous" if options.simultaneous else "pointwise"
            subject += f", {100 * (1 - options.alpha):g}% {kind} bands"
        return subject

    def _canvas(self, ax: Any, fig: Any) -> Canvas:
        return Canvas(ax, fig, self._checks.caveat())

    def _grid(self, title: str, response: Any, shock: Any, ax: Any, fig: Any) -> Any:
        rows = select(response, "response", self.responses)
        columns = select(shock, "shock", self.shocks)
        layers = [values[:, rows][:, :, columns] for values in self._layers().values()]
        names = [self.responses[i] for i in rows], [self.shocks[j] for j in columns]
        return var_plots.path_grid(
            self._horizons, layers, *names, self._title(title), self._canvas(ax, fig)
        )

    def _describe(self, subject: str) -> str:
        lines = [f"{self._title(subject)}, horizons {self._first_horizon} to {self.periods}"]
        if bands := self._bands:
            signs = (
                "" if np.isnan(bands.sign_share) else f", {bands.sign_share:.1%} satisfy the signs"
            )
            lines.append(
                f"{bands.options.reps} draws: {bands.n_failed} failed, "
                f"{bands.n_ambiguous} matched ambiguously{signs}"
            )
        return "\n".join(filter(None, [*lines, self._checks.caveat()]))
