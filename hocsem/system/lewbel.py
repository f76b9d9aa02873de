"""An equation's slopes beside those from Lewbel's instruments, and the test of the difference."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from hocsem.checks.instruments import WEAK_F, Instruments, conditional_strength, robust_f
from hocsem.checks.verdict import ABSENT, WHICH, Outcome, about_each, cannot_tell, p_text
from hocsem.core.arrays import Array, quadratic_form
from hocsem.core.memory import remembered
from hocsem.core.statistics import Contrasts
from hocsem.errors import quoted, warn
from hocsem.estimation import InMemoryStage
from hocsem.estimation.variance.influence_functions import Factored
from hocsem.inference.hypothesis import affordable, left_null_space
from hocsem.inference.uncertainty import Uncertainty, wald_pvalue
from hocsem.inputs.names import listed
from hocsem.labels.equations import Conventional, FittedEquations, Target
from hocsem.system.instruments import has_strong_instruments
from hocsem.system.lewbel_instruments import Built, for_the_check, tied_to_unit_size
from hocsem.system.reading import term_positions
from hocsem.tables import number

MOST_CELLS = 2 * 10**8  # instruments times rows, where absorbed effects need them all at once


class Opinion(NamedTuple):
    """One number for each regressor. `j_pvalue` and `joint_pvalue` are the same for them all."""

    estimate: Array
    std_err: Array
    first_stage_f: Array
    effective_f: Array
    j_pvalue: Array
    pvalue: Array
    joint_pvalue: Array

    @property
    def is_strong(self) -> bool:
        return bool(self.effective_f.min() >= WEAK_F)


@remembered
def earlier_regressors(fitted: FittedEquations, equation: int) -> list[int]:
    """An equation's regressors, if the imposed or labelled zeros leave no path back to any."""
    size, targets = len(fitted.design.names), list(fitted.labels.targets)
    holds = fitted.present[:, :size] & (fitted.labels.slope_signs != 0)
    # reach[i, j]: equation i depends on the variable of equation j, directly or through others.
    reach = holds[:, targets]
    for _ in range(size.bit_length()):
        reach = reach | (reach @ reach)
    return [] if reach[equation, equation] else np.flatnonzero(holds[equation]).tolist()


def _places(fitted: FittedEquations, equation: int) -> Array:
    """Where those regressors' slopes are in `params`."""
    return np.asarray(fitted.places[equation, earlier_regressors(fitted, equation)])


def _sums(fitted: FittedEquations, equation: int, built: Built, if_strong: bool) -> Array | None:
    """The fields of an `Opinion`, from one pass over the rows.

    With `if_strong`, rows in memory stop at an F that is too low, and give None.
    """
    stage, dependence = fitted.fit.stage, fitted.options.dependence
    count, width = len(built.coef) - 1, built.coef.shape[1]
    if width < count:
        return np.full((len(Opinion.__annotations__), count), np.nan)
    instruments, every = Instruments(stage, dependence, built.coef, built.rows), range(count)
    each_f = [partial(conditional_strength, instruments, j, _others(j, count)) for j in every]
    if if_strong and stage.in_memory and any(find().effective < WEAK_F for find in each_f):
        return None
    slopes = Contrasts.picking(
        fitted.statistics["params"], _places(fitted, equation), len(fitted.index)
    )
    own, spare = fitted.fit.influence(slopes), left_null_space(built.coef[:-1].T)

    def slopes_and_gaps(piece: InMemoryStage) -> Iterator[Array]:
        for block in built.blocks(piece):
            theirs = (built.slope_weights @ built.moments(block))[None]
            ours = piece.combined(own.terms, own.coefficients, block.rows)
            yield piece.controls.weigh(np.hstack([theirs, ours - theirs]), block.rows)

    def spare_moments(piece: InMemoryStage) -> Iterator[Array]:
        for block in built.blocks(piece):
            yield piece.controls.weigh((spare @ built.moments(block))[None], block.rows)

    def hansen() -> float:
        if not (len(spare) and affordable(len(spare), stage.nobs, dependence)):
            return np.nan
        cov = dependence.covariance(stage, spare_moments)[0]
        return float(stats.chi2.sf(quadratic_form(spare @ built.coef[-1], cov), len(spare)))

    calls: list[Callable[[], Any]] = [
        partial(dependence.covariance, stage, slopes_and_gaps),
        hansen,
        *(partial(robust_f, instruments, j) for j in every),
        *each_f,
    ]
    (cov,), j_pvalue, *strengths = stage.together(*calls)
    gap, gap_cov = fitted.fit.value(slopes)[0] - built.slopes, cov[count:, count:]
    found = Opinion(
        built.slopes,
        np.sqrt(np.diag(cov)[:count]),
        np.array(strengths[:count]),
        np.array([found.effective for found in strengths[count:]]),
        np.full(count, j_pvalue),
        Uncertainty(gap, Factored(gap_cov), dependence.df).pvalues(),
        np.full(count, wald_pvalue(float(quadratic_form(gap, gap_cov)), count, dependence.df)),
    )
    return np.array(found)


def _others(place: int, count: int) -> tuple[int, ...]:
    return tuple(j for j in range(count) if j != place)


def opinions(
    fitted: FittedEquations, equations: list[int], columns: list[int], if_strong: bool = False
) -> dict[int, Opinion]:
    """By equation, from the controls `columns`. A Dask frame is read twice for them all.

    With `if_strong`, those from weak instruments may be left out. A result that was saved without
    its rows has only the opinions that it was saved with.
    """
    design, measured = fitted.design, fitted.measured
    variables = {i: [*earlier_regressors(fitted, i), fitted.labels.targets[i]] for i in equations}
    keys = {i: ("Lewbel", tuple(variables[i]), tuple(columns)) for i in equations}
    new = [i for i in equations if keys[i] not in measured and design.has_rows]
    together = design.stage.together
    for batch in [[i] for i in new] if design.stage.in_memory else [new]:
        built = together(*(partial(Built.of, design, variables[i], columns) for i in batch))
        pairs = zip(batch, built, strict=True)
        found = together(*(partial(_sums, fitted, i, own, if_strong) for i, own in pairs))
        measured.update(
            {keys[i]: own for i, own in zip(batch, found, strict=True) if own is not None}
        )
    return {i: Opinion(*measured[key]) for i, key in keys.items() if key in measured}


def _chosen(fitted: FittedEquations, by: Any) -> list[int]:
    """The controls that a user names, or by default all that vary."""
    design = fitted.design
    usable, wanted = design.varying, set[int]()
    if by is None:
        return usable
    for term in listed(by, design.exog_names):
        places = [j - len(design.names) for j in term_positions(design, term)]
        if min(places) < 0:
            raise ValueError(f"by takes controls, but {term!r} is a left-hand variable.")
        first = design.lag_rows.stop
        columns = [*range(first), *(first + column for column in design.picks)]
        if not (found := {j for j in usable if columns[j] in places}):
            raise ValueError(
                f"No instrument can be built from {term!r}: it is constant, or was dropped because "
                "the other controls or the absorbed effects explain it exactly."
            )
        wanted |= found
    return sorted(wanted)


def compare_lewbel(fitted: FittedEquations, equation: int, by: Any) -> pd.DataFrame:
    design, name = fitted.design, fitted.labels.names[equation]
    if not (right := earlier_regressors(fitted, equation)):
        raise ValueError(
            f"compare_lewbel does not apply to {name!r}. It needs an equation that has jointly "
            "determined regressors, all of which come earlier in a causal order. If theory rules "
            "out feedback, give the order with fit(recursive=[...]) or label(causal_order=[...])."
        )
    if not (columns := _chosen(fitted, by)):
        raise ValueError(
            "compare_lewbel builds its instruments from the controls, so it needs at least one "
            "control other than the intercept" + ("." if by is None else " in by.")
        )
    if design.absorbed and design.nobs * len(columns) * len(right) > MOST_CELLS:
        raise ValueError(
            f"{len(columns) * len(right)} instruments for {design.nobs:,} rows would need too much "
            "memory under absorbed effects. Choose fewer controls with by=[...]."
        )
    if tied := tied_to_unit_size(design, columns):
        warn(
            f"The controls {quoted(design.exog_names[j] for j in tied)} are related to the number "
            "of rows in a unit. Absorbing takes more of the errors' covariance from short units, "
            "which makes instruments built from these controls invalid. Leave them out of by."
        )
    if (found := opinions(fitted, [equation], columns).get(equation)) is None:
        design.stage.all_rows("compare_lewbel()")
    assert found is not None
    places, own = _places(fitted, equation), fitted.standard_errors()
    table = {
        "estimate": own.value[places],
        "std_err": own.bse[places],
        "lewbel_estimate": found.estimate,
        "lewbel_std_err": found.std_err,
        "first_stage_f": found.first_stage_f,
        "j_pvalue": found.j_pvalue,
        "pvalue": found.pvalue,
        "effective_f": found.effective_f,
    }
    return pd.DataFrame(table, pd.Index([design.names[j] for j in right], name="term"), copy=True)


# Compare each equation's estimate with Lewbel's, where his instruments apply and are strong.
#
# A skewed measurement error biases the cumulants and the other checks can miss it, but it leaves
# these instruments valid. They fail in other cases, so a disagreement is only inconclusive.

DIFFERENCE_LEVEL = 0.05
ASSUMPTIONS = (
    "This fit assumes that any omitted variable or measurement error is symmetric. Lewbel's "
    "estimate assumes that the variance of any such variable or error does not depend on the "
    "controls."
)


def usual_opinions(
    fitted: FittedEquations, equations: list[int], if_strong: bool = False
) -> dict[int, Opinion]:
    """Those of the `equations` that have one, from the controls that the check uses."""
    equations = [i for i in equations if earlier_regressors(fitted, i)]
    columns = for_the_check(fitted.design) if equations else []
    return opinions(fitted, equations, columns, if_strong) if columns else {}


def _call(fitted: FittedEquations, equation: int) -> str:
    """How to see the comparison that the check made."""
    design = fitted.design
    columns = for_the_check(design)
    by = "" if columns == design.varying else f", by={[design.exog_names[j] for j in columns]}"
    return f"compare_lewbel({fitted.left_variables[equation]!r}{by})"


def _estimates(fitted: FittedEquations, equation: int, found: Opinion) -> str:
    names = [fitted.design.names[j] for j in earlier_regressors(fitted, equation)]
    slopes = zip(names, found.estimate, found.std_err, strict=True)
    return ", ".join(f"{name} {number(b)} (std err {number(se)})" for name, b, se in slopes)


def lewbel_check(fitted: FittedEquations, identified: Array) -> Outcome:
    """An equation with strong instruments of its own is held against those instead."""
    equations = [
        i for i in np.flatnonzero(identified).tolist() if not has_strong_instruments(fitted, i)
    ]
    strong = {
        i: found
        for i, found in usual_opinions(fitted, equations, if_strong=True).items()
        if found.is_strong and np.isfinite(found.joint_pvalue[0])
    }
    if not strong:
        return ABSENT
    differ, agree = {}, []
    for i, found in strong.items():
        test, slopes = p_text(found.joint_pvalue[0]), _estimates(fitted, i, found)
        among = ""
        if found.j_pvalue[0] < DIFFERENCE_LEVEL:
            among = f" But Hansen's J test rejects those instruments ({p_text(found.j_pvalue[0])})."
        if found.joint_pvalue[0] < DIFFERENCE_LEVEL:
            differ[i] = (
                f"Lewbel's heteroskedasticity instruments give another answer for {WHICH} "
                f"({test}): {slopes}.{among} {ASSUMPTIONS} The data cannot tell which is right. "
                f"For both, see {_call(fitted, i)}."
            )
        else:
            agree.append(
                "Lewbel's instruments agree with this fit on the equation for "
                f"{fitted.left_variables[i]!r} ({test}): {slopes}.{among}"
            )
    pvalue, remark = min(found.joint_pvalue[0] for found in strong.values()), " ".join(agree)
    if not differ:
        return Outcome(True, remark, pvalue, remark)
    message = (
        f"Lewbel's heteroskedasticity instruments give other answers for {WHICH}. {ASSUMPTIONS} "
        f"The data cannot tell which is right. For both, see {_call(fitted, min(differ))}."
    )
    outcome = cannot_tell(message if len(differ) > 1 else differ[min(differ)], pvalue)
    return about_each(replace(outcome, remark=remark), differ)


def lewbel_rows(fitted: FittedEquations, target: Target) -> list[Conventional]:
    """The row of a sensitivity table, if the `target` is a slope that these instruments serve."""
    names = [fitted.design.names[j] for j in earlier_regressors(fitted, target.unit)]
    found = usual_opinions(fitted, [target.unit] if target.key[1] in names else [])
    rows = []
    for opinion in found.values():
        place = [names.index(target.key[1])]
        cov = Factored(np.diag(opinion.std_err[place] ** 2))
        note = (
            "assumes that the errors' covariance does not depend on the controls; its effective "
            f"first-stage F is {opinion.effective_f.min():.1f}"
        )
        own = Uncertainty(opinion.estimate[place], cov, fitted.options.dependence.df)
        rows.append(Conventional("Lewbel", own, note, not opinion.is_strong))
    return rows
