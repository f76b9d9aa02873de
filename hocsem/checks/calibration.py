"""Where a Wald test's p-value comes from: the chi-squared distribution, or the bootstrap.

The chi-squared p-value is far too small in a small sample, the more so with many restrictions.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from hocsem.inference.bootstrap import MonteCarlo
from hocsem.inference.covariance import CovOptions
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.inputs.options import Seed, choice
from hocsem.labels.fitted import Fitted

Method = Literal["auto", "asymptotic", "bootstrap"]
LARGE_SAMPLE = 20_000  # rows, past which draws are made only if they are needed
CLEAR_PASS = 0.2  # a chi-squared p-value that the bootstrap would only raise


class Calibration(NamedTuple):
    """A test's `method`, and the number, seed, workers and progress bar of its `draws`."""

    method: str
    draws: CovOptions

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        method: Any = "auto",
        reps: Any = None,
        rng: Seed = 0,
        n_jobs: Any = None,
        progress: Any = None,
    ) -> "Calibration":
        """From a test's arguments. Their defaults give the test that the checks use."""
        draws = fitted.options.for_test(reps, rng, n_jobs, progress)
        return cls(choice("method", method, get_args(Method)), draws)

    def gives_the_same_as(self, other: "Calibration") -> bool:
        same_draws = (self.draws.reps, self.draws.seed) == (other.draws.reps, other.draws.seed)
        return self.method == other.method and same_draws


def with_draws(test: HypothesisTest, found: MonteCarlo) -> HypothesisTest:
    """The `test`, with the bootstrap's p-value."""
    failures = f"{found.failed} of the {test.name.lower()}'s {found.made} draws had no solution."
    note = f"{test.note} {failures}".strip() if found.failed else test.note
    return replace(test, pvalue=found.pvalue, method="bootstrap", note=note)


def calibrated(
    test: HypothesisTest,
    fitted: Fitted,
    method: str,
    draw: Callable[[], MonteCarlo],
    sparing: bool = False,
) -> HypothesisTest:
    """An asymptotic `test`, with the p-value that `method` asks for.

    `draw` runs the bootstrap, which "auto" uses. In a large sample, or if the caller is `sparing`
    of time, it does so only if the asymptotic p-value is small and cannot be trusted.
    """
    if method == "asymptotic" or np.isnan(test.pvalue):
        return test
    if method == "auto":
        obstacle = fitted.bootstrap_obstacle
        sparing = sparing or bool(obstacle) or fitted.design.nobs > LARGE_SAMPLE
        if sparing and (test.pvalue >= CLEAR_PASS or fitted.rests_on_enough_rows(test.df)):
            return test
        if obstacle:
            note = f"The test needs a bootstrap in this sample, so it has no p-value. {obstacle}"
            return replace(test, pvalue=np.nan, note=note)
    return with_draws(test, draw())
