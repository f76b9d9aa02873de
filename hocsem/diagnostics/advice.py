"""What to try after a check fails: a step or two that suit this fit, and a page of the manual."""

import numpy as np

from hocsem.estimation import Estimator, FirstStage
from hocsem.estimation.first_stage.moments import shapes
from hocsem.structure.fitted import Fitted

MANUAL = "See docs/checks.md."


def has_heavy_tails(stage: FirstStage) -> bool:
    """Whether some variable's residuals have clearly more kurtosis than their skewness brings."""
    skewness, kurtosis = shapes(stage, lambda piece: piece.resid[0])[:2]
    return bool((kurtosis - 2 * skewness**2).max() > max(1, 3 * np.sqrt(24 / stage.nobs)))


def if_weak(estimator: Estimator, models_advice: str) -> str:
    """Advice for a fit that is weakly identified, or has no solution."""
    if estimator.fallback:
        return f"Try method={estimator.fallback!r}, which assumes no more. {MANUAL}"
    return f"{models_advice} {MANUAL}"


def if_misspecified(fitted: Fitted) -> str:
    """The likeliest cause of a failed specification or diagonality test, and what to do."""
    estimator = fitted.estimator
    if estimator.likely_fault:
        cause = estimator.likely_fault
    elif estimator.orders != (3,):
        cause = "a volatility that the errors share, which the default estimator allows"
    elif estimator.ordered:
        cause = "a nonlinear relation, or the wrong order"
    else:
        cause = "a nonlinear relation, or an error whose variance depends on another variable"
    look = "Look at plot_diagnostics(), and try" if fitted.fit.stage.in_memory else "Try"
    return f"A likely cause is {cause}. {look} logs or more controls. {MANUAL}"
