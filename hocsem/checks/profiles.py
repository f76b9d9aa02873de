"""For each estimator: which tests suit it, and what to say when they fail."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from hocsem.checks import identification, specification
from hocsem.checks.diagonality import diagonality_test
from hocsem.checks.identification import asymmetry_test, asymmetry_tests, column_tests
from hocsem.checks.likelihood_identification import (
    shape_shock_tests,
    shape_test,
    volatility_shock_tests,
    volatility_test,
)
from hocsem.checks.specification import SPECIFICATION_LEVEL
from hocsem.checks.verdict import USUAL_LEVEL
from hocsem.estimation import (
    Dependence,
    Eigen,
    Estimator,
    Fit,
    Likelihood,
    Phase,
    VolatileLikelihood,
)
from hocsem.estimation.estimators.tensor import TensorEstimator
from hocsem.inference.hypothesis import Test


class Runner(NamedTuple):
    """A test, the `level` at which it fails a fit, and what tells the shocks apart in it."""

    test: Test
    level: float = USUAL_LEVEL
    by_shock: Any = None  # each column's test of identification, or the moments of each pair
    surely_rejects: Callable[[Fit, Dependence], bool] | None = None  # a cheap sufficient condition


@dataclass(frozen=True)
class Profile:
    """A textbook scheme, which is assumed and not checked, has the default one."""

    tests: Mapping[str, Runner] = field(default_factory=dict)
    """For each check that applies, the test that is valid at this estimate."""

    failure: str = "its equations are singular"
    """What it finds when there is no solution."""

    fallback: str = ""
    """A method that assumes no more than this one, and may succeed where it fails."""

    likely_fault: str = ""
    """What most often fails its specification test, if that is not the usual."""

    unrelated: str = "uncorrelated"
    """What it takes the errors to be under ``uncorrelated=True``."""

    differences: Mapping[str, str] = field(default_factory=dict)
    """By another method's name, the option that gives it, if that is not ``method=``."""
    uses_large_shocks: bool = False
    """Whether one large shock rightly tells it much of that shock's column."""


SHARED_VOLATILITY = "a volatility that the errors share, which the default estimator allows"

OF_CUMULANTS = Profile(
    {
        "identification": Runner(
            identification.identification_test,
            by_shock=column_tests,
            surely_rejects=identification.surely_identified,
        ),
        "specification": Runner(
            specification.specification_test,
            SPECIFICATION_LEVEL,
            specification.mean_moments,
        ),
        "diagonality": Runner(diagonality_test),
    },
    "the best fit to the cumulants has collinear or undetermined columns",
)

PROFILES: dict[type, Profile] = {
    Estimator: Profile(),
    TensorEstimator: OF_CUMULANTS,
    Eigen: replace(
        OF_CUMULANTS,
        failure="complex or repeated eigenvalues, or a singular G(w2); rescaling the data may help",
        fallback="refined",
    ),
    Phase: Profile(
        {
            "identification": Runner(asymmetry_test, by_shock=asymmetry_tests),
            "specification": Runner(specification.phase_test, by_shock=specification.phase_moments),
        },
        "the phases of the characteristic function cannot be made additive",
        fallback="refined",
        likely_fault=SHARED_VOLATILITY,
    ),
    Likelihood: Profile(
        {
            "identification": Runner(shape_test, by_shock=shape_shock_tests),
            "specification": Runner(
                specification.even_test, SPECIFICATION_LEVEL, specification.even_moments
            ),
        },
        "the likelihood has no maximum, as when a shock is nearly always zero",
        likely_fault="a shock that responds to the size of another, or a nonlinear relation",
        unrelated="independent",
        uses_large_shocks=True,
    ),
}
PROFILES[VolatileLikelihood] = replace(
    PROFILES[Likelihood],
    differences={"likelihood": "volatility=None"},
    tests={
        **PROFILES[Likelihood].tests,
        "identification": Runner(volatility_test, by_shock=volatility_shock_tests),
    },
)


def profile(estimator: Estimator) -> Profile:
    """Its own, or that of the nearest class that it inherits from."""
    return next(PROFILES[kind] for kind in type(estimator).__mro__ if kind in PROFILES)


def title(estimator: Estimator) -> str:
    """Its name in a legend, or over a column."""
    return "hocsem" if profile(estimator).tests else estimator.name.capitalize()
