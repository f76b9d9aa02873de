"""The estimator of a recursive system that holds products of its variables with controls.

If v is the error of x, then v^2 is the instrument for x, and v^2 g is the one for x g. So each
equation is a linear regression with instruments, once the earlier ones are solved.

Each product x g is taken as a further variable, whose own equation has no slopes and is not shown.
`rows` holds the equations, as the rows of Lambda in ``Lambda @ variables = controls + errors``.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from hocsem.core.arrays import Array, inverse, solve, transpose
from hocsem.core.statistics import correlation, structural
from hocsem.estimation import Estimator, FirstStage, Influence, InMemoryStage
from hocsem.estimation.estimators.base import Derivative, Zeros
from hocsem.estimation.estimators.tensor import with_covariances
from hocsem.estimation.first_stage.residuals import Residuals


def _empty() -> Array:
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Interacted(Estimator):
    """The products come after the d variables in `recursive`, which makes D in all.

    Variable j is that of `owners[j]` times row j of `multipliers` (D, n), whose first d rows are
    ones. `zeros` (D, D + k) marks what each equation leaves out. `prepared` fixes `weightings`, one
    for each equation's moments.
    """

    recursive: tuple[int, ...] = ()
    owners: tuple[int, ...] = ()
    multipliers: Array = field(default_factory=_empty)
    zeros: Array = field(default_factory=_empty)
    use_cumulants: bool = True
    weightings: dict[int, Array] = field(default_factory=dict)

    name = "interacted"

    @cached_property
    def imposed(self) -> Zeros:
        return Zeros((), self.zeros)

    def fits(self, size: int, width: int, nobs: int) -> bool:
        shaped = self.zeros.shape == (size, width) and len(self.multipliers) == size
        return shaped and len(self.owners) == size and set(self.owners) == set(self.recursive)

    def slopes_of(self, equation: int) -> Array:
        return np.setdiff1d(np.flatnonzero(~self.zeros[equation, : self.rank]), equation)

    @property
    def equations(self) -> list[int]:
        """Those that have slopes, in the causal order."""
        return [i for i in self.recursive if self.slopes_of(i).size]

    def moments_of(self, equation: int) -> tuple[Array, Array]:
        """The variables whose squared errors are its instruments, and the controls that are."""
        earlier = self.recursive[: self.recursive.index(equation)] if self.use_cumulants else ()
        excluded = self.zeros[equation, self.rank :]
        return np.flatnonzero(np.isin(self.owners, earlier)), np.flatnonzero(excluded)

    def table(self, samples: Residuals, rows: Array, equation: int) -> Array:
        """The moments (B, q, D) of an equation's instruments with every variable."""
        squared, excluded = self.moments_of(equation)

        def products(resid: Array, multipliers: Array) -> tuple[Array, Array]:
            return (rows[:, self.owners] @ resid) ** 2 * multipliers, resid

        means = samples.average(products, 2 * self.rank, self.centred)
        return np.concatenate([means[:, squared], transpose(samples.coef[..., excluded])], axis=1)

    def _to_slopes(self, table: Array, equation: int) -> Array:
        """The matrix (B, slopes, q) that takes moments to the slopes that would cancel them."""
        right = table[..., self.slopes_of(equation)]
        weighted = transpose(right) @ self.weightings[equation]
        return solve(weighted @ right, weighted)

    def solved_rows(self, samples: Residuals) -> Array:
        rows = np.tile(np.eye(self.rank), (len(samples.cov), 1, 1))
        for i in self.equations:
            table = self.table(samples, rows, i)
            rows[:, i, self.slopes_of(i)] = -(self._to_slopes(table, i) @ table)[..., i]
        return rows

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        rows = self.solved_rows(samples)
        found = np.asarray(np.isfinite(rows).all(axis=(1, 2)))
        return inverse(np.where(found[:, None, None], rows, np.eye(self.rank))), found

    def align(self, mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
        return mixing, np.zeros(mixing.shape[::2], dtype=bool)

    def completed(self, drawn: Array, resid: Array, mixing: Array) -> Array:
        """Make each product in the `drawn` residuals equal its variable times its control."""
        products, owners = slice(len(self.recursive), None), list(self.owners)
        for _ in self.recursive[1:]:  # each round settles one more variable of the causal order
            wanted = resid + self.multipliers * (drawn - resid)[:, owners]
            drawn = drawn + mixing[..., products] @ (wanted - drawn)[:, products]
        return drawn

    @cached_property
    def centred(self) -> Array:
        """The `multipliers` of the instruments. Centring the controls only keeps them distinct."""
        is_product = np.arange(self.rank)[:, None] >= len(self.recursive)
        return np.asarray(
            self.multipliers - is_product * self.multipliers.mean(axis=1, keepdims=True)
        )

    def prepared(self, stage: FirstStage) -> "Interacted | None":
        """Weigh the moments as if every slope were zero, and then again at the solution."""
        if any(sum(map(len, self.moments_of(i))) < len(self.slopes_of(i)) for i in self.equations):
            return None
        first = self.weighed(stage.all_rows(), np.eye(self.rank)[None])
        return first.weighed(stage.all_rows(), np.nan_to_num(first.solved_rows(stage)))

    def weighed(self, stage: InMemoryStage, rows: Array) -> "Interacted":
        weightings = {}
        for i in self.equations:
            moments = Influence.of_rows(stage, self.moment_influence(stage, rows, i, rows[:, i]))
            cov = moments.row_covariance()[0]
            inverted = np.linalg.pinv(correlation(cov), 1e-11, hermitian=True)
            weightings[i] = inverted / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
        return replace(self, weightings=weightings)

    def _errors(self, stage: InMemoryStage, rows: Array, equation: int) -> tuple[Array, Array]:
        """The errors v (B, q, n) that an equation's instruments square, and each v g."""
        squared = self.moments_of(equation)[0]
        errors = (rows[:, self.owners] @ stage.resid)[:, squared]
        return errors, errors * stage.beside(self.centred[squared])

    def moment_influence(
        self, stage: InMemoryStage, rows: Array, equation: int, form: Array
    ) -> Array:
        """The observations' influence (B, q, n) on ``table @ form``, at fixed earlier slopes."""
        own, (errors, scaled) = form[:, None] @ stage.resid, self._errors(stage, rows, equation)
        parts = []
        if errors.size:
            bends = 2 * own * scaled  # the moment's derivative in v, which the first stage moves
            terms = own * stage.unexplained(errors * scaled)
            terms -= errors * (bends - stage.unexplained(bends))
            parts.append(terms - stage.controls.mean_of(terms)[..., None])
        if (excluded := self.moments_of(equation)[1]).size:
            moves = (form[:, None, None] @ stage.coef_moves()[..., excluded])[:, :, 0]
            blocks = Influence(stage, (), transpose(moves)).blocks(stage, power=0)
            parts.append(np.concatenate(list(blocks), axis=-1))
        return np.concatenate(parts, axis=1)

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        sample, rows = stage.all_rows(), structural(mixing, stage.cov, tuple(range(self.rank)))
        on_row: dict[int, Array] = {}  # the observations' influence (B, slopes, n) on an equation
        for i in self.equations:
            moments = self.moment_influence(sample, rows, i, rows[:, i])
            bends = 2 * rows[:, [i]] @ sample.resid * self._errors(sample, rows, i)[1]
            on_earlier = sample.controls.weigh(bends) @ transpose(sample.resid) / sample.nobs
            for place, j in enumerate(np.take(self.owners, self.moments_of(i)[0])):
                if j in on_row:
                    moments[:, [place]] += (
                        on_earlier[:, [place]][..., self.slopes_of(j)] @ on_row[j]
                    )
            on_row[i] = -self._to_slopes(self.table(sample, rows, i), i) @ moments
        entry = partial(np.take, np.eye(self.rank), axis=0)
        units = np.array([np.outer(entry(i), entry(j)) for i in on_row for j in self.slopes_of(i)])
        influence = Influence.of_rows(sample, np.concatenate(list(on_row.values()), axis=1))
        return with_covariances(
            sample, influence, -inverse(rows)[:, None] @ units @ mixing[:, None]
        )
