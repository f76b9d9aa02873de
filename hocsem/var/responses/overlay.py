"""Draw another fit's responses or variance shares over those of one fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hocsem.checks.checks import Checks
from hocsem.core.arrays import Array
from hocsem.inputs.names import select
from hocsem.var.fitted import FittedVAR
from hocsem.var.plots import Line
from hocsem.var.responses.bands import Bands, bootstrap_bands
from hocsem.var.responses.outcomes import Outcome


@dataclass(frozen=True)
class Overlay:
    """Puts other fits' paths on the scale of `fitted`'s, and in their `shape`.

    `outcome` and `sign` are the methods `_outcome` and `_overlay_sign` of `fitted`'s paths.
    """

    fitted: FittedVAR
    shape: tuple[int, ...]  # (horizon, response, shock)
    outcome: Callable[[FittedVAR], Outcome]
    sign: Callable[[int, Array, Array], float]

    def _aligned(self, theirs: FittedVAR, values: Array, estimate: Array) -> Array:
        """Match their variables and shocks to ours. Their `estimate` sets each shock's sign."""
        aligned = np.full(self.shape, np.nan)
        names = self.fitted.design.names, theirs.design.names
        shared = [name for name in names[0] if name in names[1]]
        rows, sources = (select(shared, "response", own) for own in names)
        for j, (k, flip) in self.fitted.counterparts(theirs).items():
            sign = self.sign(j, estimate[0, :, k], flip * theirs.mixing[0, :, k])
            aligned[: len(values), rows, j] = sign * values[:, sources, k]
        return aligned

    def line(
        self, label: str, checks: Checks[FittedVAR], paths: Array, bands: Bands | None
    ) -> Line:
        """Another fit's `paths` and its widest band; NaN where it has no counterpart to ours."""
        theirs = checks.fitted
        steps, outcome = min(len(paths), self.shape[0]), self.outcome(theirs)
        values = theirs.paths(outcome)[:steps]
        aligned = self._aligned(theirs, values, values)
        if np.isnan(aligned).all():
            raise ValueError("The paths to compare share no response and shock with these.")
        ranges = {}
        if bands and not np.array_equal(values, paths[:steps]):  # repeat their draws on our scale
            bands = bootstrap_bands(checks, outcome, bands.options, 1, None)
        if bands:
            ranges[f"{bands.levels[0]}% band"] = bands.ends[0]
        if (bounds := theirs.bounds(outcome)) is not None:
            ranges["set"] = bounds
        ends = [
            [self._aligned(theirs, end[:steps], values) for end in own] for own in ranges.values()
        ]
        label += f" ({' and '.join(ranges)})" if ranges else ""
        return Line(label, aligned, np.sort(np.reshape(ends, (-1, 2, *self.shape)), axis=1))
