"""What responses and variance shares have in common: bands, tidy rows and a grid of plots."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.diagnostics.checks import Checks, checks_of
from hocsem.errors import WeakIdentificationWarning, warn
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.covariance import block_size as read_block_size
from hocsem.inputs.names import select
from hocsem.inputs.statsmodels_hints import StatsmodelsHints
from hocsem.report.canvas import Canvas
from hocsem.storage.archive import Saveable
from hocsem.var import plots
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.bands import BandOptions, Bands, Outcome, bootstrap_bands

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
class Paths(Saveable, StatsmodelsHints):
    """Values by horizon, response and shock, with optional bands."""

    _checks: Checks[FittedVAR]
    periods: int
    _bands: Bands | None

    _maker: ClassVar[str]
    _value_name: ClassVar[str]
    _first_horizon: ClassVar[int]

    @property
    def _fitted(self) -> FittedVAR:
        return self._checks.fitted

    def __post_init__(self) -> None:
        check.size("periods", self.periods, self._first_horizon, limits.MAX_PERIODS)

    def _outcome(self, fitted: FittedVAR) -> Outcome:
        """What gives these paths, for this fit or for one that is drawn over it."""
        raise NotImplementedError

    def _public(self, values: Array) -> Array:
        """From (horizon, response, shock) to the layout that statsmodels uses."""
        return read_only(values)

    @cached_property
    def _values(self) -> Array:
        return self._values_of(self._fitted)

    def _values_of(self, fitted: FittedVAR) -> Array:
        return self._outcome(fitted)(fitted.lag_coef, fitted.mixing, fitted.fit.cov)[0]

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
        """The lower ends of the widest bands, shaped like the estimates; None without bands."""
        return self._public(self._bands.lower[0]) if self._bands else None

    @property
    def upper(self) -> Array | None:
        """The upper ends of the bands; None before `bootstrap`."""
        return self._public(self._bands.upper[0]) if self._bands else None

    def band(self, alpha: float) -> tuple[Array, Array]:
        """The lower and upper ends at one of the levels that `bootstrap` was given."""
        alphas = self._bands.options.alphas if self._bands else ()
        if not self._bands or alpha not in alphas:
            raise ValueError(f"There is no band for alpha={alpha!r}; ask bootstrap(alpha=) for it.")
        place = alphas.index(alpha)
        return self._public(self._bands.lower[place]), self._public(self._bands.upper[place])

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
        """The share of draws that obey all the signs and rules of ``label``; NaN without any."""
        return self._bands.sign_share if self._bands else None

    @property
    def agreement(self) -> dict[str, float] | None:
        """For each shock that a rule named, the share of draws in which the rule picks it too."""
        return dict(self._bands.agreement) if self._bands else None

    def bootstrap(
        self: P,
        reps: int = 999,
        *,
        alpha: float | Sequence[float] = 0.05,
        calibrate: bool = False,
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
        alpha : float, or several
            The bands have level 1 - alpha. ``(0.32, 0.1)`` nests 68% and 90% bands: see `band`.
        calibrate : bool
            Recommended: the bands that held their level in simulation. It implies `bias_correct`,
            and studentises the shocks' variances.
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
        calibrate = check.flag("calibrate", calibrate)
        several = isinstance(alpha, Iterable) and not isinstance(alpha, str)
        alphas = np.ravel(alpha).tolist() if several and np.size(alpha) else [alpha]
        options = BandOptions(
            check.reps(reps),
            tuple(sorted(set(map(check.level, alphas)))),
            block_size,
            check.flag("bias_correct", bias_correct) or calibrate,
            check.flag("simultaneous", simultaneous),
            check.draw_seed(rng),
            calibrate,
        )
        bands, muddled = bootstrap_bands(
            self._fitted, self._outcome(self._fitted), options, check.workers(n_jobs), progress
        )
        if bands.n_ambiguous > MANY_AMBIGUOUS * reps:
            shocks = np.flatnonzero(muddled >= min(MANY_AMBIGUOUS * reps, muddled.max()) / 2)
            warn(
                f"In {bands.n_ambiguous} of {reps} draws, {self._checks.verdict([]).which(shocks)} "
                "could not be told apart from another. Their bands are too narrow, since they are "
                "weakly identified.",
                WeakIdentificationWarning,
            )
        return replace(self, _bands=bands)

    @property
    def _horizons(self) -> Array:
        return np.arange(self._first_horizon, self.periods + 1)

    def tidy(self) -> pd.DataFrame:
        """One row for each horizon, response and shock.

        Nested bands add columns such as ``lower_68``, beside ``lower`` for the widest.
        """
        columns = {self._value_name: self._values}
        if bands := self._bands:
            columns |= {"lower": bands.lower[0], "upper": bands.upper[0]}
            for i, level in enumerate(self._levels if len(self._levels) > 1 else ()):
                columns |= {f"lower_{level}": bands.lower[i], f"upper_{level}": bands.upper[i]}
        return long_table(
            {"horizon": self._horizons, "response": self.responses, "shock": self.shocks}, columns
        )

    @property
    def _levels(self) -> list[str]:
        return [f"{100 * (1 - a):g}" for a in self._bands.options.alphas] if self._bands else []

    def _title(self, subject: str) -> str:
        if self._bands:
            kind = "simultaneous" if self._bands.options.simultaneous else "pointwise"
            subject += f", {'% and '.join(self._levels[::-1])}% {kind} bands"
        return subject

    def _canvas(self, ax: Any, fig: Any) -> Canvas:
        return Canvas(ax, fig, self._checks.caveat())

    def _oriented(self, shock: int, paths: Array, column: Array) -> Array:
        """Another fit's `paths` (horizon, response) for a shock, the same way up as this one's.

        `column` is that shock's column of the mixing matrix, turned as this one's is.
        """
        return paths

    def _overlay(self, other: Any) -> Array:
        """Another fit's paths in this one's layout and on its scale; NaN where it has none."""
        if not isinstance(other, type(self)):
            raise TypeError(
                f"compare takes a dict from labels to {type(self).__name__}, such as "
                f"{{'Cholesky': res.cholesky().{self._maker}({self.periods})}}, not "
                f"{type(other).__name__}."
            )
        theirs, steps = checks_of(other).fitted, slice(other.periods + 1 - self._first_horizon)
        values, placed = self._values_of(theirs)[steps], np.full(self._values.shape, np.nan)
        shared = [name for name in self.responses if name in other.responses]
        rows, sources = (select(shared, "response", part.responses) for part in (self, other))
        for j, (k, sign) in self._fitted.counterparts(theirs).items():
            paths = self._oriented(j, values[..., k], sign * theirs.mixing[0, :, k])
            placed[steps, rows, j] = paths[:, sources]
        if np.isnan(placed).all():
            raise ValueError("The paths to compare share no response and shock with these.")
        return placed

    def _grid(self, title: str, response: Any, shock: Any, compare: Any, ax: Any, fig: Any) -> Any:
        rows = select(response, "response", self.responses)
        columns = select(shock, "shock", self.shocks)
        compare = {} if compare is None else compare
        others = compare if isinstance(compare, Mapping) else {"other": compare}
        lines = [("hocsem" if self._fitted.estimator.tests else "Cholesky", self._values)]
        lines += [(str(label), self._overlay(other)) for label, other in others.items()]
        bands = (
            np.stack([self._bands.lower, self._bands.upper], 1)
            if self._bands
            else np.empty((0, *self._values.shape))
        )
        caveats = [self._checks.caveat(columns)]
        for label, other in others.items():
            matched = self._fitted.counterparts(checks_of(other).fitted)
            if text := checks_of(other).caveat(matched[j][0] for j in columns if j in matched):
                caveats.append(f"{label}: {text}")
        return plots.path_grid(
            self._horizons,
            [(label, values[:, rows][..., columns]) for label, values in lines],
            bands[..., rows, :][..., columns],
            ([self.responses[i] for i in rows], [self.shocks[j] for j in columns]),
            self._title(title),
            Canvas(ax, fig, "\n".join(filter(None, caveats))),
        )

    def _describe(self, subject: str) -> str:
        lines = [f"{self._title(subject)}, horizons {self._first_horizon} to {self.periods}"]
        if bands := self._bands:
            shares = [f", {share:.1%} agree on {name!r}" for name, share in bands.agreement.items()]
            if self._fitted.labels.has_signs:
                shares.insert(0, f", {bands.sign_share:.1%} satisfy the signs")
            lines.append(
                f"{bands.options.reps} draws: {bands.n_failed} failed, "
                f"{bands.n_ambiguous} matched ambiguously{''.join(shares)}"
            )
            if not bands.options.calibrate:
                lines.append("These bands tend to run short; publish bootstrap(calibrate=True).")
        return "\n".join(filter(None, [*lines, self._checks.caveat()]))
