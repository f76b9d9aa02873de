"""Checks of what an answer rests on. They never fail a fit, but say when the data cannot tell.

A user who tries options until one passes ends with an assumption that hides a fault. So an option
that assumes more than the default is held against the default fit.
"""

import numpy as np

from hocsem.checks.identification import IDENTIFICATION_LEVEL, identification_test
from hocsem.checks.influence import extreme_units
from hocsem.checks.specification import SPECIFICATION_LEVEL, specification_test
from hocsem.checks.verdict import ABSENT, WHICH, Outcome, cannot_tell, p_text
from hocsem.estimation import Estimator, Fit, Refined, try_fit
from hocsem.estimation.short_panels import dummies_flaw
from hocsem.inference.hypothesis import HypothesisTest
from hocsem.labels.fitted import Fitted


def refit(fitted: Fitted, estimator: Estimator) -> Fit | None:
    """Another estimator on the rows that the specification test uses."""
    return try_fit(fitted.even_fit.stage, estimator)


def misspecification(fitted: Fitted, other: Fit | None) -> HypothesisTest | None:
    """The specification test of an `other` fit, if there is such a fit and it fails."""
    dependence = fitted.tested_under
    if other is None:
        return None
    test = specification_test(other, dependence)
    return test if test.pvalue < SPECIFICATION_LEVEL else None


def _fails_without_outliers(fitted: Fitted, fit: Fit) -> bool:
    """Whether a fit that fails its specification test still does without its few worst rows."""
    dependence = fitted.tested_under
    extreme = extreme_units(fit, dependence)
    if (found := extreme.decisive()) is None:
        return True
    rows = np.concatenate(extreme.rows(found.units))
    rest = try_fit(fit.stage.without(rows), fit.estimator)
    return rest is None or bool(
        specification_test(rest, dependence.without(rows)).pvalue < SPECIFICATION_LEVEL
    )


def against_default(fitted: Fitted) -> Outcome:
    """Hold another order, or the phase estimator, against the fit at order 3."""
    own = fitted.estimator
    if own.imposed.restricted or (own.orders == (3,) and not own.bounded):
        return ABSENT
    default = refit(fitted, Refined((3,), own.rank, own.uncorrelated))
    test = misspecification(fitted, default)
    if default is None or test is None or not _fails_without_outliers(fitted, default):
        return Outcome(True, "The default estimator's specification test finds no fault either.")
    return cannot_tell(
        "The default estimator fails its specification test on these data "
        f"({p_text(test.pvalue)}). This estimator needs the same assumptions, so the estimates of "
        f"{WHICH} may be biased too.",
        test.pvalue,
    )


def rests_on_uncorrelated(fitted: Fitted) -> Outcome | None:
    """A doubt if uncorrelated errors cannot be tested, since the fit without them is no guide."""
    free = refit(fitted, Refined(fitted.estimator.orders, fitted.estimator.rank))
    if (
        free is None
        or not identification_test(free, fitted.tested_under).pvalue <= IDENTIFICATION_LEVEL
    ):
        problem = "is not identified"
    elif misspecification(fitted, free):
        problem = "fails its specification test"
    else:
        return None
    return cannot_tell(
        f"Refitted without uncorrelated=True, the model {problem}, so the data cannot test that "
        f"assumption. The estimates of {WHICH} are biased if there is an omitted variable or "
        "measurement error."
    )


def irregular(relies: np.ndarray, identified: np.ndarray, remedy: str) -> Outcome:
    """A doubt about identified equations that use the errors of equations that are not.

    ``relies[i, j]`` says that equation i's estimate uses the error of equation j.
    """
    touched = np.flatnonzero(identified & (relies & ~identified).any(axis=1))
    message = (
        f"The estimates of {WHICH} use the residuals of another equation, which is not "
        f"identified, so they may be biased. {remedy}"
    )
    return cannot_tell(message).about(touched) if touched.size else ABSENT


def variables(fitted: Fitted) -> Outcome:
    """What was found doubtful about the columns as they were read."""
    flaws = fitted.design.flaws + dummies_flaw(fitted.estimator, fitted.design)
    return cannot_tell(" ".join(flaws)) if flaws else ABSENT


def jackknife(fitted: Fitted) -> Outcome:
    if fitted.options.cov_type != "jackknife":
        return ABSENT
    if not (failed := fitted.uncertainty(fitted.main).failed):
        return Outcome(True, "Every jackknife fit has a solution.")
    return cannot_tell(
        f"{failed} jackknife fits had no real solution, so single rows decide the estimates of "
        f"{WHICH}, and their standard errors are too small."
    )
