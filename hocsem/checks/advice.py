"""What to try after a check fails: a step or two that suit this fit, and where to read more."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hocsem.checks.identification import MOST_TRIED
from hocsem.checks.profiles import SHARED_VOLATILITY, profile
from hocsem.checks.verdict import ON_CHECKS, ON_IDENTIFICATION
from hocsem.estimation import Estimator, FirstStage, Refined
from hocsem.estimation.first_stage.regression import shapes
from hocsem.estimation.first_stage.residuals import bulk
from hocsem.estimation.regressed import Regressed
from hocsem.labels.fitted import Fitted


def has_heavy_tails(stage: FirstStage) -> bool:
    """Whether some variable's residuals have clearly more kurtosis than their skewness brings."""
    skewness, kurtosis = shapes(stage, lambda piece: piece.resid[0])[:2]
    return bool((kurtosis - 2 * skewness**2).max() > max(0.5, 3 * np.sqrt(24 / stage.nobs)))


def is_nearly_symmetric(stage: FirstStage) -> bool:
    """Whether, without their outermost rows, the residuals show no skewness in any direction."""
    third = bulk(stage).cumulants((3,)).tensors[3]
    return bool(np.abs(third).max() < 3.5 * np.sqrt(12 / stage.nobs))  # 6 / n for normal ones


def _at_order_four(design: Regressed, estimator: Estimator) -> Estimator | None:
    """The estimator that uses kurtosis, if the residuals' shape makes it worth a try."""
    stage = design.reduced_stage
    if estimator.orders != (3,) or stage.size > MOST_TRIED:
        return None
    if not (has_heavy_tails(stage) and is_nearly_symmetric(stage)):
        return None
    if estimator.bounded:
        return Refined((4,), estimator.rank, estimator.uncorrelated)
    return replace(estimator, orders=(4,))


def if_weak(
    kind: type[Fitted], design: Regressed, estimator: Estimator, helps: Callable[[Estimator], bool]
) -> str:
    """Advice for a fit that is weakly identified, or has no solution.

    `helps` says whether another estimator would identify the model.
    """
    if fallback := profile(estimator).fallback:
        steps = f"Try method={fallback!r}, which assumes no more than this one."
    else:
        steps = kind.advice_if_weak(design, estimator)
    if (other := _at_order_four(design, estimator)) and helps(other):
        method = " with the default method" if estimator.bounded else ""
        steps = (
            f"The residuals are nearly symmetric but have heavy tails, so try order=4{method}, "
            f"which uses their kurtosis. {steps}"
        )
    return f"{steps} {ON_IDENTIFICATION}"


def if_misspecified(fitted: Fitted) -> str:
    """The likeliest cause of a failed specification or diagonality test, and what to do."""
    estimator = fitted.estimator
    if profile(estimator).likely_fault:
        cause = profile(estimator).likely_fault
    elif estimator.orders != (3,):
        cause = SHARED_VOLATILITY
    elif estimator.imposed.order:
        cause = "a nonlinear relation, a skewed omitted variable, or the wrong causal order"
    else:
        cause = (
            "a nonlinear relation, a skewed omitted variable, or a variance that depends on "
            "another variable"
        )
    if estimator.uncorrelated and estimator.orders == (3,) and not estimator.bounded:
        cause = f"correlated errors, {cause}"
    look = "Look at plot_diagnostics(), and try" if fitted.fit.stage.in_memory else "Try"
    return f"A likely cause is {cause}. {look} logs or more controls. {ON_CHECKS}"
