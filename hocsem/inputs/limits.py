"""The sizes past which a request is refused at once, before memory is taken."""

import itertools
from collections.abc import Iterable
from typing import Any

MAX_VARIABLES = 40
MAX_ORDER = 8
MAX_TENSOR_CELLS = 100_000
MAX_CONTROLS = 2000
MAX_COEFFICIENTS = 6000
MAX_CELLS = 500_000_000  # in the controls, or in a bootstrap's draws
MAX_TERMS = 20_000  # that a formula may expand to
MAX_NESTING = 100  # steps in one term of a formula
MAX_RESTRICTIONS = 2000  # of a sign-restricted VAR
MAX_PLACEMENTS, MAX_ROTATED = 120_000, 64
MAX_REPS = 1_000_000
MAX_REPLICATIONS = 10_000_000
MAX_PERIODS = 10_000
MAX_STEPS = 100_000
MAX_DEPENDENT_LAGS = 10_000  # of HAC errors, blocks and the whiteness test
MAX_CANDIDATE_LAGS = 200  # among which a criterion chooses
MAX_BOOTSTRAPPED_VARIABLES = 20  # unless the bootstrap is asked for by name
MAX_CONTOUR_VARIABLES = 20  # in a plot of confounding
MAX_LISTED = 1_000_000  # dates, horizons or names in one argument
MAX_SIMULATED_ROWS = 100_000_000


def spare_rows(variables: int) -> int:
    """How many more rows than regressors a fit needs."""
    return 2 * variables + 2


def at_most(name: str, value: int, limit: int) -> int:
    if value > limit:
        raise ValueError(f"{name}={value:,} is past the limit of {limit:,}.")
    return value


def listed(name: str, values: Iterable[Any], limit: int) -> list[Any]:
    """`values` as a list. A huge range is refused before it is spelled out."""
    found = list(itertools.islice(values, limit + 1))
    if len(found) > limit:
        raise ValueError(f"{name} has more entries than the limit of {limit:,}.")
    return found


def check_draws(reps: int, numbers: int, remedy: str) -> None:
    """Refuse a bootstrap that would have to hold too many `numbers` for each draw."""
    if reps * numbers > MAX_CELLS:
        raise ValueError(
            f"{reps:,} draws of {numbers:,} numbers are past the limit of {MAX_CELLS:,}. {remedy}"
        )


def check_design(nobs: int, variables: int, controls: int, culprit: str = "") -> None:
    """Refuse a design that is too large; `culprit` names its widest term."""
    if variables > MAX_VARIABLES:
        problem = f"{variables} left-hand variables; the limit is {MAX_VARIABLES}."
        raise ValueError(f"The model has {problem}")
    coefficients = variables * (variables - 1 + controls)
    if controls > MAX_CONTROLS:
        problem = f"{controls:,} control columns; the limit is {MAX_CONTROLS:,}."
    elif coefficients > MAX_COEFFICIENTS:
        problem = f"{coefficients:,} coefficients; the limit is {MAX_COEFFICIENTS:,}."
    elif nobs * controls > MAX_CELLS:
        problem = f"{nobs:,} rows of {controls:,} controls; the limit is {MAX_CELLS:,} cells."
    else:
        return
    raise ValueError(f"The model has {problem} {culprit}".strip())


def check_order(order: int, variables: int) -> None:
    if order > MAX_ORDER:
        raise ValueError(f"order={order} is past the limit of {MAX_ORDER}.")
    if variables**order > MAX_TENSOR_CELLS:
        most = int(MAX_TENSOR_CELLS ** (1 / order) + 1e-9)
        raise ValueError(
            f"order={order} with {variables} variables is too large: the limit is "
            f"{MAX_TENSOR_CELLS:,} tensor entries, or {most} variables at this order."
        )


def check_rotations(placements: int, unknowns: int) -> None:
    """Refuse a search over too many matchings of shocks, or too many angles."""
    if placements > MAX_PLACEMENTS or unknowns > MAX_ROTATED:
        raise ValueError("So many named shocks are past the limit of the search. Name fewer.")
