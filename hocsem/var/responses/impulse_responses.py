"""Impulse responses and variance shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hocsem.core.arrays import Array
from hocsem.errors import WeakIdentificationWarning, warn
from hocsem.inputs import options as check
from hocsem.inputs.names import position, select
from hocsem.results.plots import Axes, Canvas, Figure
from hocsem.tables import read_only
from hocsem.var import plots
from hocsem.var.fitted import FittedVAR
from hocsem.var.responses.outcomes import Outcome, Responses, Shares, Sizes
from hocsem.var.responses.paths import Paths
from hocsem.var.responses.projections import Projections, estimated


def read_sizes(fitted: FittedVAR, given: Any) -> Sizes:
    """Read ``size``, and warn where it divides by an impact that may be zero."""
    shocks, variables, sizes = list(fitted.labels.names), fitted.design.names, {}
    pairs = isinstance(given, Mapping) and all(
        np.array(pair, dtype=object).shape == (2,) for pair in given.values()
    )
    if given is not None and not pairs:
        raise TypeError(f"size must be a dict such as {{{shocks[0]!r}: ({variables[0]!r}, 0.25)}}.")
    for shock, (variable, size) in (given or {}).items():
        j, i = position(shock, "shock", shocks), position(variable, "variable", variables)
        if not check.finite("The size of a shock", size) or not fitted.mixing[0, i, j]:
            raise ValueError(f"{shock!r} cannot be sized by an impact of zero on {variable!r}.")
        fitted.require_size(j, i)
        sizes[j] = i, float(size)
        if fitted.estimator.is_linear:  # its bands allow for that
            continue
        if (ratio := abs(fitted.standard_errors("impact").tvalues()[i * len(shocks) + j])) < 1.96:
            warn(
                f"The impact of {shock!r} on {variable!r} is within noise of zero "
                f"(z = {ratio:.1f}), so responses that are sized by it, and their bands, may "
                "mean nothing.",
                WeakIdentificationWarning,
            )
    return sizes


@dataclass(frozen=True, repr=False, eq=False)
class ImpulseResponses(Paths, tag="impulse_responses"):
    """Impulse responses, as `HOCVARResults.irf` and ``local_projections`` return them.

    Attributes
    ----------
    irfs : array
        The responses, an array (periods + 1, response, shock).
    cum_effects : array
        The cumulative responses.
    responses : list of str
        The names of the responding variables.
    shocks : list of str
        The names of the shocks.
    lowest : array or None
        After ``sign_svar``, the lower ends of the identified set, shaped like the estimates.
    highest : array or None
        After ``sign_svar``, the upper ends of the identified set.
    lower : array or None
        The lower ends of the widest bands, shaped like the estimates; None without bands.
    upper : array or None
        The upper ends of the widest bands; None without bands.
    n_failed : int or None
        How many draws had no real solution and were left out.
    n_ambiguous : int or None
        How many draws had a shock that resembled two of the estimate's about equally.
    sign_share : float or None
        The share of draws that obey all the signs and rules of ``label``; NaN without any.
    agreement : dict or None
        For each shock that a rule named, the share of draws in which the rule picks it too.
    periods : int
        The last horizon.
    scale : {"sd", "unit"}
        Whether a shock is one standard deviation, or moves its own variable by one.
    cumulative : bool or tuple of str
        Whether the responses are summed over the horizons, or the variables whose responses are.
    projected : bool
        Whether they are local projections.

    See Also
    --------
    ImpulseResponses.bootstrap : Add bands.
    """

    scale: str
    _sizes: Sizes
    projected: bool = False

    _maker, _value_name, _first_horizon = "irf", "estimate", 0

    def _outcome(self, fitted: FittedVAR) -> Outcome:
        return self._outcome_like(self, fitted)

    def _outcome_like(self, other: "ImpulseResponses", fitted: FittedVAR) -> Outcome:
        variables, sizes = fitted.design.names, {}
        for shock, (theirs, _) in self._fitted.counterparts(fitted).items():
            if shock in self._sizes:
                name, size = self.responses[self._sizes[shock][0]], self._sizes[shock][1]
                sizes[theirs] = position(name, "variable of the other fit", variables), size
                if not fitted.mixing[0, sizes[theirs][0], theirs]:
                    raise ValueError(f"A shock cannot be sized by an impact of zero on {name!r}.")
        shown = fitted.impact(self.scale), sizes, self._summed(variables), self.periods
        outcome = Responses(*shown)
        if other.projected:
            outcome = Projections(*shown, fitted.design, estimated(fitted.design, self.periods))
        for shock, (variable, _) in outcome.sized.items():
            fitted.require_size(shock, variable)
        return outcome

    @property
    def _legend(self) -> str:
        return f"{super()._legend}, local projections" if self.projected else super()._legend

    def _overlay_sign(self, shock: int, impacts: Array, column: Array) -> float:
        if shock in self._sizes:
            return 1.0
        # A unit impact need not have the sign of the column that it comes from.
        own = self._values[0, :, shock] @ self._fitted.mixing[0, :, shock]
        return float(np.sign(own * (impacts @ column)))

    @property
    def irfs(self) -> Array:
        """The responses, an array (periods + 1, response, shock)."""
        return self._public(self._values)

    @property
    def cum_effects(self) -> Array:
        """The cumulative responses."""
        summed = self._summed(self.responses)[:, None]
        return read_only(np.where(summed, self._values, self._values.cumsum(axis=0)))

    def _subject(self, shown: Sequence[int]) -> str:
        size = "one-standard-deviation" if self.scale == "sd" else "unit-impact"
        sized = [
            f"the {self.shocks[j]} shock that moves {self.responses[i]} by {value:g}"
            for j, (i, value) in self._sizes.items()
            if j in shown
        ]
        if len(sized) < len(shown):
            sized.append(f"other {size} shocks" if sized else f"{size} shocks")
        subject = "Cumulative responses" if self.cumulative is True else "Responses"
        how = ", by local projections" if self.projected else ""
        return f"{subject} to {' and '.join(sized)}{self._some_summed}{how}"

    def plot(
        self,
        *,
        response: str | Sequence[str] | None = None,
        shock: str | Sequence[str] | None = None,
        compare: Mapping[str, "ImpulseResponses"] | None = None,
        ax: Axes = None,
        fig: "Figure | None" = None,
    ) -> Figure:
        """Plot the responses and any bands, with variables in rows and shocks in columns.

        Parameters
        ----------
        response, shock : str or list of str, optional
            The variables and the shocks to show. The default is all.
        compare : dict, optional
            Other responses to draw over these, by label, such as
            ``{"Cholesky": res.cholesky().irf(24)}``. They are put on this one's scale, and drawn
            with their widest band if they have one. A shock is matched by a name that both fits
            gave it, or else by its variable.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        table : The numbers at some horizons.

        Examples
        --------
        >>> import hocsem
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data[1:]
        >>> res = hocsem.HOCVAR.from_formula("unemp + infl ~ 1", data, lags=3).fit()
        >>> figure = res.irf(24).plot(shock="infl", compare={"Cholesky": res.cholesky().irf(24)})
        >>> len(figure.axes)
        2
        """
        subject = self._subject(select(shock, "shock", self.shocks))
        return self._grid(subject, response, shock, compare, ax, fig)


@dataclass(frozen=True, repr=False, eq=False)
class VarianceDecomposition(Paths, tag="variance_decomposition"):
    """Shares of forecast-error variance, as `HOCVARResults.fevd` returns them.

    Attributes
    ----------
    decomp : array
        The shares, an array (response, horizon, shock), from one step ahead to `periods`.
    responses : list of str
        The names of the responding variables.
    shocks : list of str
        The names of the shocks.
    lowest : array or None
        After ``sign_svar``, the lower ends of the identified set, shaped like the estimates.
    highest : array or None
        After ``sign_svar``, the upper ends of the identified set.
    lower : array or None
        The lower ends of the widest bands, shaped like the estimates; None without bands.
    upper : array or None
        The upper ends of the widest bands; None without bands.
    n_failed : int or None
        How many draws had no real solution and were left out.
    n_ambiguous : int or None
        How many draws had a shock that resembled two of the estimate's about equally.
    sign_share : float or None
        The share of draws that obey all the signs and rules of ``label``; NaN without any.
    agreement : dict or None
        For each shock that a rule named, the share of draws in which the rule picks it too.
    periods : int
        The longest forecast, in steps.
    cumulative : bool or tuple of str
        Whether the responses are summed over the horizons, or the variables whose responses are.

    See Also
    --------
    VarianceDecomposition.bootstrap : Add bands.
    """

    _maker, _value_name, _first_horizon = "fevd", "share", 1

    def _outcome(self, fitted: FittedVAR) -> Outcome:
        return Shares(self._summed(fitted.design.names), self.periods)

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
        compare: Mapping[str, "VarianceDecomposition"] | None = None,
        ax: Axes = None,
        fig: "Figure | None" = None,
    ) -> Figure:
        """Plot the shares as stacked bars, in one panel for each variable.

        With bands, `shock` or `compare`, each share is a line in a panel of its own instead.

        Parameters
        ----------
        response, shock : str or list of str, optional
            The variables and the shocks to show. The default is all.
        compare : dict, optional
            Other decompositions to draw over this one, by label, such as
            ``{"Cholesky": res.cholesky().fevd(24)}``.
        ax : matplotlib Axes or array of them, optional
            Axes to draw on, one for each panel.
        fig : matplotlib Figure, optional
            A figure to draw on. By default a new one is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It carries a warning if anything that it shows does not pass the checks.

        See Also
        --------
        table : The numbers at some horizons.
        """
        subject = self._subject([])
        if self._bands or self._bounds is not None or shock is not None or compare:
            return self._grid(subject, response, shock, compare, ax, fig)
        rows = select(response, "response", self.responses)
        names = [self.responses[i] for i in rows]
        colours = plots.shock_colours(self._fitted)
        canvas = Canvas(ax, fig, self._caveat(range(len(self.shocks))))
        shares = self._values[:, rows]
        return plots.stacked_shares(self._horizons, shares, names, colours, subject, canvas)

    def _subject(self, shown: Sequence[int]) -> str:
        every = ", for the cumulated variables" if self.cumulative is True else ""
        return f"Shares of forecast-error variance{every}{self._some_summed}"
