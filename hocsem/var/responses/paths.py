"""The base class of impulse responses and variance shares."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd

from hocsem.checks import profiles
from hocsem.checks.checks import Checks, checks_of
from hocsem.checks.verdict import Verdict
from hocsem.core.arrays import Array
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.names import select
from hocsem.inputs.options import integer
from hocsem.results.plots import Canvas
from hocsem.storage.archive import Saveable
from hocsem.tables import Summary, Table, interval, long_table, number, read_only, table
from hocsem.var import plots
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.bands import (
    BandOptions,
    Bands,
    band_title,
    bootstrap_bands,
    choose_blocks,
    draw_notes,
)
from hocsem.var.responses.derived import derived
from hocsem.var.responses.outcomes import Outcome
from hocsem.var.responses.overlay import Overlay

P = TypeVar("P", bound="Paths")


@dataclass(frozen=True, repr=False, eq=False)
class Paths(Saveable):
    """Values by horizon, response and shock, with optional bands."""

    _checks: Checks[FittedVAR]
    periods: int
    _bands: Bands | None
    cumulative: bool | tuple[str, ...]

    _maker: ClassVar[str]
    _value_name: ClassVar[str]
    _first_horizon: ClassVar[int]

    @property
    def _fitted(self) -> FittedVAR:
        return self._checks.fitted

    def __post_init__(self) -> None:
        check.size("periods", self.periods, self._first_horizon, limits.MAX_PERIODS)

    def _outcome(self, fitted: FittedVAR) -> Outcome:
        """The function that computes these paths, for this fit or for one plotted over it."""
        raise NotImplementedError

    def _summed(self, variables: list[str]) -> Array:
        """Which of some `variables` have their responses summed over the horizons."""
        if isinstance(self.cumulative, bool):
            return np.full(len(variables), self.cumulative)
        return np.isin(variables, self.cumulative)

    @property
    def _some_summed(self) -> str:
        """The end of a title, if only some variables are summed."""
        some = isinstance(self.cumulative, tuple) and ", ".join(self.cumulative)
        return f" (cumulated for {some})" if some else ""

    def _public(self, values: Array) -> Array:
        """From (horizon, response, shock) to the layout that statsmodels uses."""
        return read_only(values)

    @cached_property
    def _values(self) -> Array:
        return self._fitted.paths(self._outcome(self._fitted))

    @cached_property
    def _bounds(self) -> Array | None:
        return self._fitted.bounds(self._outcome(self._fitted))

    @property
    def lowest(self) -> Array | None:
        """After ``sign_svar``, the lower ends of the identified set, shaped like the estimates."""
        return None if self._bounds is None else self._public(self._bounds[0])

    @property
    def highest(self) -> Array | None:
        """After ``sign_svar``, the upper ends of the identified set."""
        return None if self._bounds is None else self._public(self._bounds[1])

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
        """The upper ends of the widest bands; None without bands."""
        return self._public(self._bands.upper[0]) if self._bands else None

    def band(self, alpha: float) -> tuple[Array, Array]:
        """Give the band at one of the levels that `bootstrap` was asked for.

        Parameters
        ----------
        alpha : float
            One minus that level, such as 0.32 for the 68% band.

        Returns
        -------
        tuple of arrays
            The band's lower and upper ends, each shaped like the estimates.

        See Also
        --------
        bootstrap : Draw the bands.
        """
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
        calibrate: bool = True,
        scheme: Literal["auto", "residual", "block"] = "auto",
        block_size: int | None = None,
        bias_correct: bool = False,
        simultaneous: bool = False,
        rng: check.Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> P:
        """Add bootstrap confidence bands.

        Each draw rebuilds the series from redrawn residuals and refits the model. Its shocks are
        matched to the estimate's in order and sign, and the bands are percentiles of the draws.

        Parameters
        ----------
        reps : int, default 999
            The number of draws.
        alpha : float or tuple of float, default 0.05
            One minus the confidence level. ``(0.32, 0.1)`` gives nested 68% and 90% bands.
        calibrate : bool, default True
            Correct the draws for the bias of least squares, and allow for the error in the shocks'
            variances as a percentile-t interval would. A shock that is not identified gets no band.
            False gives the textbook percentile bands, for every shock. They are too narrow.
        scheme : {"auto", "residual", "block"}, default "auto"
            Redraw the periods' residuals singly, or in moving blocks. "auto" takes blocks if the
            volatility clusters, or if the fit has clusters or HAC lags. A proxy SVAR is always
            drawn in blocks. After a fit with ``volatility``, single residuals are redrawn without
            their scales, and each period gets its own scales back.
        block_size : int, optional
            The length of the blocks. The default is 1.5 times the cube root of the number of
            periods.
        bias_correct : bool, default False
            With ``calibrate=False``, still correct the draws' lag coefficients for small-sample
            bias, as in Kilian (1998). The estimate is unchanged.
        simultaneous : bool, default False
            Give sup-t bands, which cover each path at all its horizons at once.
        rng : int or numpy Generator, default 0
            Seeds the random draws.
        n_jobs : int, default 1
            The number of workers; -1 uses every core. No result depends on it.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.

        Returns
        -------
        ImpulseResponses or VarianceDecomposition
            A copy with the bands in `lower` and `upper`, which are NaN for a shock that is not
            identified. This one is unchanged.

        See Also
        --------
        band : One of several nested bands.
        plot : Draw them.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> bands = res.irf(8).bootstrap(199, alpha=0.1)
        >>> print(bands.tidy().tail(2).round(2))
            horizon response  shock  estimate  lower  upper        status
        34        8     infl  unemp      0.14  -0.36   0.94  inconclusive
        35        8     infl   infl      0.49   0.08   1.04  inconclusive
        """
        calibrate = check.flag("calibrate", calibrate)
        block_size = choose_blocks(self._fitted.source, scheme, block_size, calibrate)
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
        outcome, workers = self._outcome(self._fitted), check.workers(n_jobs)
        bands = bootstrap_bands(self._checks, outcome, options, workers, progress)
        return replace(self, _bands=bands)

    def _caveat(self, shocks: Sequence[int]) -> str:
        """The verdict on some `shocks`, and why any of them has no band."""
        bare = [j for j in shocks if not self._bands or np.isnan(self._bands.lower[..., j]).all()]
        missing = self._checks.reported.not_identified(bare, "band")
        return "\n".join(filter(None, [_verdict_on(self).caveat(shocks), missing]))

    @property
    def _horizons(self) -> Array:
        return np.arange(self._first_horizon, self.periods + 1)

    def tidy(self) -> pd.DataFrame:
        """List the estimates, with one row for each horizon, response and shock.

        Returns
        -------
        DataFrame
            The columns ``horizon``, ``response``, ``shock``, and ``estimate`` (for variance shares,
            ``share``). Bands add ``lower`` and ``upper``, and nested ones also columns such as
            ``lower_68``. The last column, ``status``, is the shock's verdict.

        See Also
        --------
        table : A rounded table for a paper.
        """
        columns = {self._value_name: self._values}
        if self._bounds is not None:
            columns |= {"lowest": self._bounds[0], "highest": self._bounds[1]}
        if bands := self._bands:
            columns |= {"lower": bands.lower[0], "upper": bands.upper[0]}
            for i, level in enumerate(bands.levels if len(bands.levels) > 1 else ()):
                columns |= {f"lower_{level}": bands.lower[i], f"upper_{level}": bands.upper[i]}
        statuses = [_verdict_on(self).status([j]) for j in range(len(self.shocks))]
        columns["status"] = np.broadcast_to(statuses, self._values.shape)
        return long_table(
            {"horizon": self._horizons, "response": self.responses, "shock": self.shocks}, columns
        )

    def derived(self, functions: Mapping[str, Callable[[pd.DataFrame], float]]) -> pd.DataFrame:
        """Estimate your own functions of these paths, such as multipliers, with intervals.

        Each function is evaluated in every draw behind the bands, so call `bootstrap` first. The
        interval is from percentiles of those values, at the level of the widest band.

        Parameters
        ----------
        functions : dict
            ``{name: function}``. A function returns one number. It takes a DataFrame whose rows are
            the horizons, and whose columns are (shock, variable).

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_err``, ``conf_low`` and ``conf_high``, indexed by name.
            ``std_err`` is half the width of the draws' central 68%, since a ratio may have no
            variance. A function of a shock that is not identified has only an estimate.

        See Also
        --------
        bootstrap : Make the draws.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> bands = res.cholesky().irf(8).bootstrap(199, alpha=0.1)
        >>> ratio = lambda r: r["unemp", "infl"].sum() / r["unemp", "unemp"].sum()
        >>> print(bands.derived({"trade-off": ratio})["estimate"].round(2).item())
        -0.78
        """
        if self._bounds is not None:
            raise ValueError("derived needs one model, and sign restrictions identify a set.")
        if not (bands := self._bands):
            raise ValueError("derived uses the draws behind the bands. Call bootstrap() first.")
        if bands.draws is None:  # they are not saved, but their seed is
            bands = bootstrap_bands(
                self._checks, self._outcome(self._fitted), bands.options, 1, None
            )
        names = pd.MultiIndex.from_product(
            [self.shocks, self.responses], names=["shock", "variable"]
        )
        horizons = pd.Index(self._horizons, name="horizon")
        return derived(functions, self._checks, self._values, bands, horizons, names)

    def _title(self, subject: str) -> str:
        parts = [subject, *filter(None, [self._fitted.set_title])]
        if self._bands and self._has_a_band:
            parts.append(band_title(self._bands))
        return ", ".join(parts)

    @property
    def _has_a_band(self) -> bool:
        return self._bands is not None and not np.isnan(self._bands.lower).all()

    def _overlay_sign(self, shock: int, impacts: Array, column: Array) -> float:
        """The sign that makes another fit's paths for a shock comparable with this fit's.

        `impacts` are its paths at the first horizon. `column` is its column of the mixing matrix,
        already signed like this fit's.
        """
        return 1.0

    def _outcome_like(self: P, other: P, fitted: FittedVAR) -> Outcome:
        """The function that gives paths on this one's scale, by the `other` one's method."""
        return self._outcome(fitted)

    @property
    def _legend(self) -> str:
        return profiles.title(self._fitted.estimator)

    def _overlay(self, label: str, other: Any) -> plots.Line:
        if not isinstance(other, type(self)):
            raise TypeError(
                f"compare takes a dict from labels to {type(self).__name__}, such as "
                f"{{'Cholesky': res.cholesky().{self._maker}({self.periods})}}, not "
                f"{type(other).__name__}."
            )
        outcome = partial(self._outcome_like, other)
        overlay = Overlay(self._fitted, self._values.shape, outcome, self._overlay_sign)
        return overlay.line(label, checks_of(other), *_held_by(other))

    @property
    def _ends(self) -> Array:
        """The bands from the widest, and then any identified set: (ranges, 2, horizon, ...)."""
        ranges = list(self._bands.ends) if self._bands else []
        ranges += [] if self._bounds is None else [self._bounds]
        return np.reshape(ranges, (-1, 2, *self._values.shape))

    def _grid(self, title: str, response: Any, shock: Any, compare: Any, ax: Any, fig: Any) -> Any:
        rows = select(response, "response", self.responses)
        columns = select(shock, "shock", self.shocks)
        compare = {} if compare is None else compare
        others = compare if isinstance(compare, Mapping) else {"other": compare}
        lines = [plots.Line(self._legend, self._values, self._ends)]
        lines += [self._overlay(str(label), other) for label, other in others.items()]
        caveats = [self._caveat(columns)]
        for label, other in others.items():
            matched = self._fitted.counterparts(checks_of(other).fitted)
            if text := _verdict_on(other).caveat(matched[j][0] for j in columns if j in matched):
                caveats.append(f"{label}: {text}")
        shown = [
            plots.Line(label, *(part[..., rows, :][..., columns] for part in parts))
            for label, *parts in lines
        ]
        colours = plots.shock_colours(self._fitted)
        shades = (
            ". The darkest shade is the set" if self._bands and self._bounds is not None else ""
        )
        return plots.path_grid(
            self._horizons,
            shown,
            [self.responses[i] for i in rows],
            [colours[j] for j in columns],
            self._title(title) + shades,
            Canvas(ax, fig, "\n".join(filter(None, caveats))),
        )

    def _subject(self, shown: Sequence[int]) -> str:
        """What to call these paths in a title, when the shocks `shown` are displayed."""
        raise NotImplementedError

    def table(
        self,
        horizons: Iterable[int] | None = None,
        *,
        response: str | Sequence[str] | None = None,
        shock: str | Sequence[str] | None = None,
    ) -> Summary:
        """Show the estimates at some horizons, with their bands if there are any.

        Parameters
        ----------
        horizons : list of int, optional
            The horizons to show. The default is about ten, from the first to the last.
        response, shock : str or list of str, optional
            The variables and the shocks to show. The default is all.

        Returns
        -------
        Summary
            One table for each shock, under those shocks' verdict if it is not a pass. Print it, or
            call its ``as_latex()``, ``as_html()`` or ``as_csv()``.

        See Also
        --------
        tidy : Every number, unrounded, as a DataFrame.
        plot : The same as a figure.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> print(res.irf(8).table([0, 4, 8], shock="infl"))
        Responses to one-standard-deviation shocks
        Checks inconclusive: labelling
        <BLANKLINE>
                                         Shock: infl
        ==============================================================================
        horizon                                                unemp              infl
        ------------------------------------------------------------------------------
        0                                                    -0.1529            1.9783
        4                                                    -0.2095            0.7355
        8                                                   -0.00860            0.4873
        ==============================================================================
        """
        rows = select(response, "response", self.responses)
        columns = select(shock, "shock", self.shocks)
        chosen = read_horizons(horizons, self._first_horizon, self.periods)
        steps, names = np.subtract(chosen, self._first_horizon), [self.responses[i] for i in rows]
        values, bands = self._values[steps][:, rows], self._ends[::-1, :, steps][..., rows, :]
        levels = [] if self._bounds is None else ["set"]
        levels += [f"{level}%" for level in self._bands.levels[::-1]] if self._bands else []
        parts: list[Table] = []
        for j in columns:
            own = dict(zip(levels, bands[..., j], strict=True))
            parts += shock_tables(self.shocks[j], chosen, names, values[..., j], own)
        lead = [self._title(self._subject(columns)), *self._caveat(columns).splitlines()]
        notes = ["The bands are in brackets."] if self._has_a_band else []
        notes += draw_notes(self._bands, self._fitted.labels.has_signs)
        return Summary(parts, notes, filter(None, lead))

    def __repr__(self) -> str:
        subject = self._title(self._subject(range(len(self.shocks))))
        lines = [f"{subject}, horizons {self._first_horizon} to {self.periods}"]
        lines += [
            *draw_notes(self._bands, self._fitted.labels.has_signs),
            self._caveat(range(len(self.shocks))),
        ]
        shown = self.table(response=self.responses[:MOST_COLUMNS], shock=self.shocks[:MOST_COLUMNS])
        more = ["See table() for the other variables."] * (len(self.responses) > MOST_COLUMNS)
        return "\n".join(filter(None, lines)) + f"\n\n{Summary(shown.tables, more)}"


def _verdict_on(paths: Paths) -> Verdict:
    """The fit's. A weak proxy is no fault of bands that allow for it."""
    return checks_of(paths).verdict([] if paths._bands and paths._bands.robust else None)


def _held_by(paths: Paths) -> tuple[Array, Bands | None]:
    return paths._values, paths._bands


# Responses or variance shares at some horizons, as a table for a paper.

MOST_COLUMNS = 6
DEFAULT_ROWS = 9
HORIZON_STEPS = (1, 2, 4, 6, 12, 24, 60, 120, 240, 600, 1200, 2400)  # for quarters and months


def read_horizons(given: Any, first: int, last: int) -> list[int]:
    """By default, the first two, the last, and evenly spaced ones between."""
    if given is None:
        step = next(step for step in HORIZON_STEPS if last < step * DEFAULT_ROWS)
        return sorted({first, min(1, last), *range(step, last, step), last})
    several = isinstance(given, Iterable)
    listed = limits.listed("horizons", given, limits.MAX_PERIODS + 1) if several else [given]
    horizons = [integer("A horizon", horizon, first) for horizon in listed]
    if not horizons or max(horizons) > last:
        raise ValueError(
            f"horizons must list whole numbers from {first} to {last}, the periods that were "
            f"computed, not {given!r}."
        )
    return horizons


def shock_tables(
    shock: str,
    horizons: Sequence[int],
    columns: Sequence[str],
    values: Array,
    bands: Mapping[str, Array],
) -> Iterator[Table]:
    """Tables of a few columns each: `values` (horizon, column), above `bands` (2, ...) by level."""
    has_bands = not np.isnan(list(bands.values())).all()
    for part in np.array_split(np.arange(len(columns)), -(-len(columns) // MOST_COLUMNS)):
        cells = []
        for i, horizon in enumerate(horizons):
            cells.append([str(horizon), *map(number, values[i, part])])
            for level, band in bands.items() if has_bands else ():
                name = f"  {level}" if len(bands) > 1 or level == "set" else ""
                cells.append([name, *map(interval, *band[:, i, part])])
        yield table(f"Shock: {shock}", ["horizon", *(columns[k] for k in part)], cells)
