"""A design with its first stage: the regression of its variables on its controls."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array, take
from hocsem.errors import quoted, warn
from hocsem.estimation.first_stage.in_memory import InMemoryStage
from hocsem.estimation.first_stage.regression import partial_out
from hocsem.estimation.first_stage.stage import FirstStage
from hocsem.inputs import limits
from hocsem.inputs.design import Design, read_groups
from hocsem.inputs.formula.coding import Term
from hocsem.inputs.layout import Layout, find_layout
from hocsem.storage.codec import record, require


class DesignRows(NamedTuple):
    """The first stage, the variables and the controls on some of a design's rows, or on all."""

    stage: InMemoryStage
    endog: Array
    exog: Callable[[], Array]


class Sample(NamedTuple):
    """Some rows of a design, as the arguments of `partial_out`."""

    endog: Array
    exog: Array
    weights: Array | None
    codes: Array | None


def scattered(numbers: Array, share: float) -> Array:
    """Pick about a `share` of some whole `numbers`. Even steps could fall in with a cycle."""
    return np.asarray(numbers * (5**0.5 - 1) / 2 % 1 < share)


@record("design")
@dataclass(frozen=True, kw_only=True)
class Regressed(Design):
    """It has no redundant controls. Those that were dropped have their values in `redundant`."""

    stage: FirstStage = field(repr=False)
    redundant: Array | None = None
    equalised: bool = False  # whether the residuals are rescaled: see `Controls.stretch`
    flaws: list[str] = field(default_factory=list)  # of the columns; they leave a fit inconclusive
    binary: list[str] = field(default_factory=list)  # the variables with two values, each a flaw

    @classmethod
    def _restore(cls, **saved: Any) -> "Regressed":
        own = {name: saved.pop(name) for name in ("redundant", "equalised", "flaws", "binary")}
        (design := Design(**saved)).require_whole()
        shape = len(design.coding.names) - len(design.picks), design.nobs
        require(getattr(own["redundant"], "shape", shape) == shape, "the redundant controls")
        return cls(stage=_first_stage(design)[0].rescaled(own["equalised"]), **saved, **own)

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        return {"columns": np.asarray(self.columns), "saved_layout": self.layout}

    @property
    def has_rows(self) -> bool:
        """Whether new sums can be taken. By default a result is saved without its rows."""
        return True

    def require_rows(self, purpose: str) -> "Regressed":
        if not self.has_rows:
            self.stage.all_rows(purpose)
        return self

    @cached_property
    def layout(self) -> Layout:
        if self.saved_layout:
            return self.saved_layout
        effects = self.absorbed.by_row() if self.absorbed else {}
        variables = [name for factor in self.left for name in factor.columns]
        return find_layout(self.frame, variables, effects, self.stage.all_rows().resid[0])

    def clusters(self, groups: Any) -> tuple[Any, tuple[str, ...]]:
        """The clusters that a user gives, and the name of each way of clustering."""
        return read_groups(self.column_names(groups), self)

    @property
    def all_resid(self) -> Array:
        """The residuals of those periods. A skipped one's is what its dummy would take up."""
        return self.series[:, self.lags :] - self.stage.coef[0] @ self.all_exog

    def by_row(self, names: Any, values: Callable[[DesignRows], Array]) -> pd.DataFrame:
        """A frame whose columns `names` hold the `values` (columns, rows) of each row in use."""
        found = values(DesignRows(self.stage.all_rows(), self.endog, lambda: self.exog))
        return pd.DataFrame(found.T, self.index.copy(), names, copy=True)

    # The controls.

    @property
    def regression_rows(self) -> tuple[Array, Array]:
        """The variables and the controls, on rows that give the sample's regressions."""
        return self.endog, self.exog

    @cached_property
    def varying(self) -> list[int]:
        """The controls that are not constant."""
        return varying_rows(self.regression_rows[1])

    @property
    def term_columns(self) -> list[list[int]]:
        """The formula's controls that vary, grouped by term. A spline's columns are one term."""
        groups: dict[Term, list[int]] = {}
        for j, column in enumerate(self.picks, self.lag_rows.stop):
            if j in self.varying:
                groups.setdefault(self.coding.terms[column], []).append(j)
        return list(groups.values())

    @property
    def unpicked(self) -> list[int]:
        """The columns of `coding` that were dropped as redundant."""
        return sorted(set(range(len(self.coding.names))) - set(self.picks))

    def controls_in(self, piece: InMemoryStage, columns: list[int], rows: slice) -> Array:
        """Some of the controls, in some rows of a piece of the first stage."""
        return take([self.columns[j] for j in columns], rows)

    def preferring(self, columns: list[int]) -> "Regressed":
        """The same regression, with redundant controls dropped from the end of this order."""
        (endog, exog), fixed = self.regression_rows, self.lag_rows.stop
        values = dict(zip(self.picks, exog[fixed:], strict=True))
        values |= dict(zip(self.unpicked, np.asarray(self.redundant), strict=True))
        ordered = np.vstack([exog[:fixed], *(values[i] for i in columns)])
        stage, kept = partial_out(endog, ordered, self.weights, self.effect_codes)
        picks = [columns[i - fixed] for i in kept[fixed:]]
        dropped = sorted(set(columns) - set(picks))
        note = (
            "So that each equation keeps the controls that it includes, these redundant ones were "
            f"dropped in the end: {quoted(map(self.label, dropped), 30)}."
        )
        return self._with_controls(
            ordered[kept],
            stage,
            picks=picks,
            exog_names=self.exog_names[:fixed] + [self.label(i) for i in picks],
            redundant=np.array([values[i] for i in dropped]),
            notes=[*self.notes, note],
        )

    def _with_controls(self, exog: Array, stage: InMemoryStage, **changes: Any) -> "Regressed":
        return replace(self, columns=exog, stage=stage.rescaled(self.equalised), **changes)

    def with_terms(self, terms: Callable[[Array], Array], names: list[str]) -> "Regressed":
        """With further controls, which are functions of these ones (k, rows) and not redundant."""

        def widened(exog: Array) -> Array:
            return np.vstack([exog, terms(exog)])

        exog, origin = widened(np.asarray(self.columns)), self.stage.all_rows().origin
        return replace(
            self,
            columns=exog,
            exog_names=self.exog_names + names,
            skipped_exog=None if self.skipped_exog is None else widened(self.skipped_exog),
            stage=replace(self.regress(self.endog, exog).rescaled(self.equalised), origin=origin),
        )

    def rescaled(self, equalised: bool) -> "Regressed":
        if equalised == self.equalised:
            return self
        return replace(self, equalised=equalised, stage=self.stage.all_rows().rescaled(equalised))

    # Some of the rows.

    def sample(self, count: int) -> Sample:
        """About `count` rows from all over. A panel's short units are taken whole."""
        share, numbers = count / self.nobs, np.arange(self.nobs)
        codes = self.effect_codes
        if codes is not None and codes.max() * share > 100:
            numbers = codes[codes.max(axis=1).argmax()]
        rows = np.flatnonzero(scattered(numbers, share))
        weights = None if self.weights is None else self.weights[rows]
        if codes is not None:
            codes = np.array([np.unique(own[rows], return_inverse=True)[1] for own in codes])
        return Sample(self.endog[:, rows], take(self.columns, rows), weights, codes)

    def regress(
        self, endog: Array, exog: Array, rows: slice | Array = slice(None)
    ) -> InMemoryStage:
        """A regression under the design's weights and effects, on some of its `rows`."""
        weights = None if self.weights is None else self.weights[rows]
        codes = self.absorbed.codes[:, rows] if self.absorbed else None
        return partial_out(endog[:, rows], exog[:, rows], weights, codes)[0]

    def without(self, rows: Array) -> "Regressed":
        """The design without the equations of some `rows`, whose values still serve as lags."""
        periods = np.arange(len(self.full_index))
        skipped = np.setdiff1d(periods[self.lags :], np.delete(periods[self.used], rows))
        kept = np.delete(np.arange(self.nobs), rows)
        return replace(
            self,
            columns=self.exog[:, kept],
            skipped=skipped,
            skipped_exog=self.all_exog[:, skipped - self.lags],
            redundant=None,
            weights=None if self.weights is None else self.weights[kept],
            absorbed=self.absorbed and self.absorbed.take(kept),
            stage=self.stage.without(rows),
        )

    # Variables that others explain exactly.

    @cached_property
    def independent(self) -> tuple[list[int], Array]:
        """The variables that earlier ones do not explain, and each variable in terms of those."""
        return independent_variables(self.stage.cov[0])

    @cached_property
    def reduced_stage(self) -> FirstStage:
        """The first stage without collinear variables, which only a noiseless factor model has."""
        return self.reduce(self.stage)

    def reduce(self, stage: FirstStage) -> FirstStage:
        kept = self.independent[0]
        return stage if len(kept) == len(self.names) else stage.select(kept)

    def require_independent(self) -> "Regressed":
        kept, expansion = self.independent
        if len(kept) < len(self.names):
            i = min(set(range(len(self.names))) - set(kept))
            others = [self.names[j] for j, share in zip(kept, expansion[i], strict=True) if share]
            raise ValueError(
                f"The left-hand variable {self.names[i]!r} is collinear with {quoted(others)}, "
                "given the controls. Leave one of them out."
            )
        return self


def varying_rows(values: Array) -> list[int]:
    return [j for j, row in enumerate(values) if np.ptp(row) > 1e-9 * abs(row[0])]


def independent_variables(cov: Array) -> tuple[list[int], Array]:
    scale = np.sqrt(np.diag(cov))
    rest = corr = cov / np.outer(scale, scale)
    kept = []
    for i in range(len(cov)):
        if rest[i, i] > 1e-12:
            kept.append(i)
            rest = rest - np.outer(rest[i], rest[i]) / rest[i, i]
    weights = np.linalg.solve(corr[np.ix_(kept, kept)], corr[kept]).T
    weights[kept] = np.eye(len(kept))
    return kept, np.where(np.abs(weights) > 1e-7, weights, 0) * scale[:, None] / scale[kept]


# Running the regression, and checking what it shows.


def _first_stage(design: Design) -> tuple[InMemoryStage, Array]:
    return partial_out(design.endog, design.columns, design.weights, design.effect_codes)


def require_enough(nobs: int, size: int, width: int, n_missing: int = 0) -> None:
    if nobs < (needed := width + limits.spare_rows(size)):
        dropped = f" after dropping {n_missing} with missing values"
        raise ValueError(
            f"Too few rows: {nobs} observations{dropped if n_missing else ''}, but {size} "
            f"variables with {width} control columns need at least {needed}."
        )


def without_redundant(design: Design, stage: InMemoryStage, kept: Array) -> Regressed:
    """The design with only the controls that its regression `kept`, and notes on the others."""
    names, fixed = design.exog_names, design.lag_rows.stop
    dropped = np.setdiff1d(np.arange(len(names)), kept).tolist()
    if not dropped:
        return Regressed(**design.by_name(), stage=stage)
    if dropped[0] < fixed:
        raise ValueError(
            f"{names[dropped[0]]!r} is collinear with the trend and the other lags, so the "
            "left-hand variables obey an exact identity. Leave one of them out."
        )
    absorbed = [i for i in dropped if design.absorbed and _is_absorbed(design.columns[i], stage)]
    reasons = {
        "The fixed effects absorb these controls, which were dropped": absorbed,
        "Redundant controls were dropped, since earlier terms explain them exactly": [
            i for i in dropped if i not in absorbed
        ],
    }
    notes = [
        f"{why}: {quoted([names[i] for i in own], 30)}." for why, own in reasons.items() if own
    ]
    narrow = replace(
        design,
        columns=design.exog[kept],
        exog_names=[names[i] for i in kept],
        picks=[design.picks[i - fixed] for i in kept[fixed:]],
        skipped_exog=None if design.skipped_exog is None else design.skipped_exog[kept],
        notes=design.notes + notes,
    )
    dropped.sort(key=lambda i: design.picks[i - fixed])
    return Regressed(**narrow.by_name(), stage=stage, redundant=design.exog[dropped])


def _is_absorbed(values: Array, stage: InMemoryStage) -> bool:
    spread = max(values.std(), 1e-9 * abs(values.mean()))
    return bool(stage.controls.absorb(values).std() <= 1e-6 * spread)


def check_variation(endog: Iterable[Array], names: list[str], stage: FirstStage) -> list[str]:
    """Refuse a variable that has no residual, and name those with two values.

    `endog` need hold only each variable's extremes, and a third value if it has one.
    """
    spread, found = np.sqrt(np.diag(stage.cov[0])), []
    for values, name, left in zip(endog, names, spread, strict=True):
        low, high = values.min(), values.max()
        if high - low <= 1e-15 * max(abs(low), abs(high)):
            raise ValueError(f"The left-hand variable {name!r} is constant.")
        if left <= 1e-11 * (high - low) + 1e-15 * max(abs(low), abs(high)):
            raise ValueError(
                f"The left-hand variable {name!r} is collinear with the controls or "
                "effects, which explain it exactly."
            )
        if all(((part == low) | (part == high)).all() for part in (values[:64], values)):
            found.append(name)
    return found


def checked(design: Regressed, binary: list[str], endog: Array, controls: Array) -> Regressed:
    """Find what is doubtful about the columns, and warn of that and of all the notes.

    `endog` and the formula's `controls` are a few rows from all over.
    """
    flaws = [
        f"The left-hand variable {name!r} takes only two values. It cannot be a sum of skewed "
        "errors, so the cumulants say nothing valid about it. Only a strong instrument, in "
        "exclude=, can identify an equation that holds it."
        for name in binary
    ]
    own = design.exog_names[design.lag_rows.stop :]
    flaws += functions_of_outcomes(endog, controls, design.names, own)
    notes = list(design.notes)
    if alone := np.compress(design.stage.unmeasured, design.exog_names).tolist():
        notes.append(
            "No standard error can be had for a coefficient that one row alone determines: "
            f"{quoted(alone, 5)}."
        )
    for note in flaws + notes:
        warn(note)
    return replace(design, notes=notes, flaws=flaws, binary=binary)


def regress(design: Design) -> Regressed:
    """Run the first stage, drop the redundant controls, and check what is left."""
    require_enough(design.nobs, len(design.names), len(design.exog_names), design.n_missing)
    stage, kept = _first_stage(design)
    if design.absorbed and stage.df_resid < limits.spare_rows(len(design.names)):
        raise ValueError(
            f"Too few rows: the fixed effects leave {stage.df_resid} degrees of freedom."
        )
    binary = check_variation(design.endog, design.names, stage)
    found = without_redundant(design, stage, kept)
    controls = np.array([thinned(own) for own in found.columns[found.lag_rows.stop :]])
    return checked(found, binary, thinned(design.endog), controls)


# Controls that were made from a left-hand variable, and so cannot be exogenous.

EXACT = 1e-7  # the unexplained share of a sum of squares that single precision can leave
FEWEST_VALUES = 7  # of a product, since a few could match by chance


def thinned(values: Array) -> Array:
    """At most 200 columns of `values`, from all over. Even steps could fall in with a cycle."""
    if (count := values.shape[-1]) <= 200:
        return values
    return values[..., np.unique((np.arange(200) * (5**0.5 - 1) / 2 % 1 * count).astype(int))]


def _distinct_values(columns: Array) -> Array:
    return np.asarray(1 + (np.diff(np.sort(columns), axis=1) > 0).sum(axis=1))


def _unexplained(columns: Array, basis: Array) -> Array:
    """The residuals of `columns` (k, m) on `basis` (q, m), over each column's own spread."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300
    return np.asarray(centred - centred @ np.linalg.pinv(basis, 1e-10) @ basis)


def _transforms_of(y: Array, exog: Array) -> Array:
    """The controls that are a power, the log or the exponential of `y`."""
    varied = np.flatnonzero(_distinct_values(exog) > 2)
    # An exponential at any rate shows in the control's log.
    positive = varied[exog[varied].min(axis=1) > 0]
    tried = np.vstack([exog[varied], np.log(exog[positive])])
    with np.errstate(all="ignore"):
        z = (y - y.mean()) / y.std()
        basis = np.array([z**0, z, z**2, z**3, np.log(y), np.log1p(y), y**0.5])
        basis /= np.abs(basis).max(axis=1, keepdims=True)
    left = _unexplained(tried, basis[np.isfinite(basis).all(axis=1)])
    return np.unique(np.append(varied, positive)[(left**2).sum(axis=1) < EXACT])


def _products_with(y: Array, exog: Array, factors: Array) -> Array:
    """The controls that are `y` times one of the `factors`, whether or not either was centred."""
    varied = np.flatnonzero(_distinct_values(exog) >= FEWEST_VALUES)
    z = (y - y.mean()) / (y.std() + 1e-300)
    linear = np.array([z**0, z])
    control, factor = _unexplained(exog[varied], linear), _unexplained(factors, linear)
    product = _unexplained(z * (factors - factors.mean(axis=1, keepdims=True)), linear)

    # For each pair, the regression of the control on the factor and then on their product.
    factor /= np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-6)
    product -= (product * factor).sum(axis=1, keepdims=True) * factor
    product /= np.maximum(np.linalg.norm(product, axis=1, keepdims=True), 1e-6)
    after_factor = (control**2).sum(axis=1, keepdims=True) - (control @ factor.T) ** 2
    after_product = after_factor - (control @ product.T) ** 2
    by_factor = ((after_product < EXACT**2 + EXACT * after_factor) & (after_factor > EXACT)).any(1)

    # The factor may be a dummy that is no control, such as that of an omitted category.
    by_dummy = ((exog[varied] == 0) | (np.abs(exog[varied] - y) < 1e-4 * y.std())).all(axis=1)
    return varied[by_factor | by_dummy]


def functions_of_outcomes(
    endog: Array, exog: Array, names: list[str], controls: list[str]
) -> list[str]:
    """Name the controls that are a transform of a left-hand variable, or a product with one.

    `endog` (d, m) and `exog` (k, m) hold some of the rows.
    """
    if not len(exog) or np.unique(endog, axis=1).shape[1] < 30:
        return []
    flaws, factors = [], np.vstack([exog, endog])
    for name, y in zip(names, endog, strict=True):
        for j in np.union1d(_transforms_of(y, exog), _products_with(y, exog, factors)):
            flaws.append(
                f"The control {controls[j]!r} is a function of the left-hand variable {name!r}, so "
                "it cannot be exogenous. The model must be linear in the left-hand variables."
            )
    return flaws
