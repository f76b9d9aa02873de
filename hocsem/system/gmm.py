"""GMM on cumulants and exclusions together, for a system with imposed zeros.

The moments are ``cum(S_i, S_j, ..., S_j) = 0``, for every pair or in a recursive system for the
j that do not come later, and a zero coefficient for each excluded control. They are weighted by
their inverse covariance over independent rows, so that no `cov_type` moves the estimate.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space, qr
from scipy.optimize import linear_sum_assignment

from hocsem.core.arrays import Array, diagonal, inverse, solve, transpose, unit_rows
from hocsem.core.cumulants import Tensors, contract, contract_to_vectors, take, transform
from hocsem.core.monomials import Entry, distinct_entries
from hocsem.core.statistics import COMPLEX_STEP, correlation, explained_by, sd_impact
from hocsem.estimation import Estimator, FirstStage, Influence, Refined, joint_cumulants
from hocsem.estimation.estimators.base import Derivative, Zeros
from hocsem.estimation.estimators.least_squares import are_collinear, descend, descent_step
from hocsem.estimation.estimators.tensor import Linearised, place, symmetric_units
from hocsem.estimation.first_stage.residuals import Residuals

# The GMM objective of a system with imposed zeros, its derivatives and its minimiser.
#
# Everything is in a fixed frame of d errors F near the solution, and the errors are ``S = rows @
# F``. A table (q, d) holds what is known of each F_k: for every order h and error j the cumulant
# ``cum(F_k, S_j, ..., S_j)``, and then its coefficient on each excluded control. The same things
# for the errors S are ``table @ rows'``, and the moments are the entries of that which are `used`.


@dataclass(frozen=True)
class Problem:
    """The rows are the identity plus a combination of `moves`, each of which changes one row."""

    tensors: Tensors  # of the frame's errors
    coef: Array  # (B, z, d), theirs on the excluded controls
    used: Array  # (q, d)
    moves: Array  # (P, d, d)
    weighting: Array  # (m, m), for the used moments

    def __getitem__(self, members: Array) -> "Problem":
        return replace(self, tensors=take(self.tensors, members), coef=self.coef[members])

    def table(self, rows: Array) -> Array:
        parts = [contract_to_vectors(tensor, rows, h) for h, tensor in self.tensors.items()]
        return np.concatenate([*parts, self.coef], axis=1)

    def table_moves(self, rows: Array) -> Array:
        """The table's derivatives along the moves, (B, P, q, d)."""
        parts = [
            (h - 1) * (self.moves.swapaxes(0, 1) @ contract(tensor, rows, h)).swapaxes(1, 2)
            for h, tensor in self.tensors.items()
        ]
        return np.concatenate([*parts, np.zeros((*parts[0].shape[:2], *self.coef.shape[1:]))], 2)

    def moments(self, rows: Array) -> Array:
        """All the moments, whether or not they are used: (B, q, d)."""
        return self.table(rows) @ transpose(rows)

    def jacobian(self, rows: Array) -> Array:
        """The derivatives of `moments` along the moves, (B, P, q, d)."""
        own = self.table(rows)[:, None] @ transpose(self.moves)
        return own + self.table_moves(rows) @ transpose(rows)[:, None]

    def spread(self, values: Array) -> Array:
        """Put `values` (..., m), one for each used moment, in their places (..., q, d)."""
        placed = np.zeros((*values.shape[:-1], *self.used.shape))
        placed[..., self.used] = values
        return placed

    def multipliers(self, rows: Array) -> Array:
        """The objective's derivatives in the moments, (B, q, d)."""
        return self.spread(self.moments(rows)[:, self.used] @ self.weighting)

    def objective(self, rows: Array) -> Array:
        values = self.moments(rows)[:, self.used]
        return np.nan_to_num((values @ self.weighting * values).sum(axis=1) / 2, nan=np.inf)

    def newton(self, rows: Array) -> tuple[Array, Array]:
        """The objective's gradient (B, 1, P) and exact Hessian."""
        (batch, size, _), count = rows.shape, len(self.moves)
        jacobian, multipliers = self.jacobian(rows)[..., self.used], self.multipliers(rows)
        hessian = jacobian @ self.weighting @ transpose(jacobian)
        pulled = (multipliers[:, None] @ self.moves).reshape(batch, count, -1)
        cross = pulled @ transpose(self.table_moves(rows).reshape(batch, count, -1))
        hessian += cross + transpose(cross)
        for at, (h, tensor) in enumerate(self.tensors.items()):
            # The step gives (h - 2) cum(pull_j, S_j, ..., S_j, ., .).
            pulls = multipliers[:, at * size : (at + 1) * size] @ rows
            bend = contract(tensor, rows + 1j * COMPLEX_STEP * pulls, h).imag / COMPLEX_STEP
            bent = (self.moves.swapaxes(0, 1) @ bend).swapaxes(1, 2).reshape(batch, count, -1)
            hessian += (h - 1) * bent @ self.moves.reshape(count, -1).T
        return multipliers[:, None, self.used] @ transpose(jacobian), hessian

    def in_turn(self, rows: Array, order: tuple[int, ...]) -> Array:
        """Solve a recursive system equation by equation: each is linear, given the earlier ones."""
        rows, owners = rows.copy(), np.nonzero(self.used)[1]
        for i in order:
            if len(moves := self.moves[self.moves[:, i].any(axis=1), i]):
                table = self.table(rows)[:, self.used[:, i]]
                slopes = table @ moves.T
                weighted = transpose(slopes) @ self.weighting[np.ix_(owners == i, owners == i)]
                step = solve(weighted @ slopes, weighted @ table @ rows[:, i, :, None])
                rows[:, i] -= step[..., 0] @ moves
        return rows

    def minimize(self, start: Array) -> tuple[Array, Array]:
        """Descend from `start` (B, d, d). Also returns which members converged."""

        def propose(members: Array, rows: Array, damping: Array) -> tuple[Array, Array]:
            gradient, hessian = self[members].newton(rows)
            ridge = damping * np.linalg.norm(gradient, axis=(1, 2)) + 1e-300
            step = np.nan_to_num(descent_step(gradient, hessian, ridge))[:, 0]
            return rows + np.tensordot(step, self.moves, 1), np.abs(step).max(axis=1)

        usable = self.objective(start) < 1e100
        rows, _, converged = descend(
            start, lambda at, x: self[at].objective(x), propose, 0.1, usable
        )
        return rows, converged


MOST_FOR_EVERY_START = 30  # variables
EXACT = 1e-10  # an objective that is zero but for rounding


def _empty() -> Array:
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Restricted(Estimator):
    """`excluded` (d, d + k) marks the variables and controls that each equation leaves out.

    `prepared` fixes the `frame` (d, d), standardised rows of Lambda near the solution, and the
    `weighting`; resamples keep both. Labels may swap the equations that have no zeros: `shocks`
    gives the row of the frame that each one has now. Without `use_cumulants`, an equation that has
    enough instruments rests on those alone.

    If a block has no real solution, its variables are `unsolved` and their rows stay where they
    started. The other equations need only some combinations of those variables.
    """

    recursive: tuple[int, ...] = ()
    excluded: Array = field(default_factory=_empty)
    frame: Array = field(default_factory=_empty)
    weighting: Array = field(default_factory=_empty)
    shocks: tuple[int, ...] = ()
    use_cumulants: bool = True
    blocks: tuple[int, ...] = ()  # their sizes, if `recursive` has any block of several variables
    unsolved: tuple[int, ...] = ()

    name = "gmm"
    takes_zeros = True

    @cached_property
    def imposed(self) -> Zeros:
        return Zeros(self.recursive, self.excluded, self.blocks, self.unsolved)

    def fits(self, size: int, width: int, nobs: int) -> bool:
        return bool(
            self.excluded.shape == (self.rank, width)
            and self.excluded.dtype == bool
            and self.frame.shape == (size, size)
            and sorted(self.shocks) == sorted(self.recursive or self.shocks) == [*range(size)]
            and (not self.blocks or (min(self.blocks) > 0 and sum(self.blocks) == size))
            and set(self.unsolved) <= set(self.recursive)
            and self.weighting.shape == (self.used(self.imposed.pairs).sum(),) * 2
        )

    def with_more_controls(self, count: int) -> "Restricted":
        return replace(self, excluded=np.pad(self.excluded, [(0, 0), (0, count)]))

    def with_instruments_alone(self) -> "Restricted":
        return replace(self, use_cumulants=False)

    def used(self, pairs: Array) -> Array:
        """The moments (q, d) of the exclusions, and of the cumulants of `pairs`."""
        cumulants = pairs.T & (self.use_cumulants | ~self.imposed.instrumented)
        return np.vstack(
            [*[cumulants] * len(self.orders), self.excluded.T[self.rank + self.imposed.instruments]]
        )

    @cached_property
    def moves(self) -> Array:
        """A basis of the changes to the frame that keep each row's zeros and its scale."""
        eye, zeros, moves = np.eye(self.rank), self.imposed.zeros[:, : self.rank], []
        for i in np.setdiff1d(range(self.rank), self.unsolved).astype(int):
            kept = null_space(np.vstack([eye[i], unit_rows(self.frame.T)[zeros[i]]]), 1e-13)
            moves += [np.outer(eye[i], move) for move in kept.T]
        return np.reshape(moves, (-1, self.rank, self.rank))

    def problem(self, samples: Residuals) -> Problem:
        cumulants = samples.cumulants(self.orders)
        white = self.frame @ cumulants.root
        tensors = {h: transform(tensor, white, h) for h, tensor in cumulants.tensors.items()}
        coef = transpose(self.frame @ samples.coef[..., self.imposed.instruments])
        return Problem(tensors, coef, self.used(self.imposed.pairs), self.moves, self.weighting)

    def centred(self, stage: FirstStage, rows: Array) -> "Restricted":
        """This estimator with `rows` as its frame, and the weighting that suits them."""
        rows = rows * ~self.imposed.zeros[:, : self.rank]
        frame = rows / np.sqrt(np.diag(rows @ stage.cov[0] @ rows.T))[:, None]
        centred = replace(self, frame=frame, shocks=tuple(range(self.rank)))
        used = self.used(self.imposed.pairs).ravel()
        table = centred.table_influence(stage, np.eye(self.rank)[None])
        cov = table.combine(np.eye(len(used))[used]).row_covariance()[0]
        cov[np.diag_indices_from(cov)] += 1e-300
        inverted = np.linalg.pinv(np.nan_to_num(correlation(cov)), 1e-11, hermitian=True)
        return replace(centred, weighting=inverted / np.outer(*[np.sqrt(np.diag(cov))] * 2))

    def prepared(self, stage: FirstStage) -> "Restricted | None":
        """From each start, weigh the moments and solve, twice. Keep the one that fits best.

        Several may fit exactly, since two errors of a block meet their moments by merging into one
        that has no skewness. The solution whose errors are most distinct is then the right one.

        In a very wide system a poor start takes minutes, so the first that converges is kept.
        """
        own = replace(self, unsolved=())
        if self.blocks and self.use_cumulants:
            own = replace(self, unsolved=without_solution(stage, self.orders, own.imposed))
        tried = [] if own.unsolved else [start_by_regressions(stage, own.imposed.zeros)]
        if self.use_cumulants and not own.imposed.is_triangular:
            tried += starts_from_cumulants(stage, self.orders, own.imposed)
        if not tried or len(own.unsolved) == self.rank:
            return None
        outcomes, wide = [], self.rank > MOST_FOR_EVERY_START
        for rows in tried[1:] + tried[:1] if wide else tried:
            first = own.centred(stage, rows)
            moved, found = first.descend(first.problem(stage))
            second = own.centred(stage, moved[0] @ first.frame) if found[0] else first
            moved, found = second.descend(problem := second.problem(stage))
            objective = max(problem.objective(moved)[0], EXACT) if found[0] else np.inf
            errors = moved[0] @ second.frame
            overlap = -np.linalg.det(correlation(errors @ stage.cov[0] @ errors.T))
            outcomes.append(((objective, overlap), second))
            if wide and found[0]:
                break
        return min(outcomes, key=lambda outcome: outcome[0])[1]

    def descend(self, problem: Problem) -> tuple[Array, Array]:
        eye = np.eye(self.rank) + np.zeros((len(problem.coef), 1, 1))
        if not len(self.moves):
            return eye, np.ones(len(eye), dtype=bool)
        order = self.recursive if self.imposed.is_triangular else ()
        if not (order or self.use_cumulants):  # the equations that need no other error come first
            order = tuple(np.argsort(~self.imposed.instrumented).tolist())
        rows, found = problem.in_turn(eye, order), np.ones(len(eye), dtype=bool)
        if not self.imposed.is_triangular or len(self.weighting) > len(self.moves):
            rows, found = problem.minimize(rows)
        found &= np.abs(rows).max(axis=(1, 2)) < 1e8
        return np.where(found[:, None, None], rows, eye), found

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        rows, found = self.descend(self.problem(samples))
        rows, root = rows @ self.frame, samples.cumulants(self.orders).root
        found &= np.isfinite(root).all(axis=(1, 2))
        if not self.imposed.is_triangular:
            found[found] = ~are_collinear(unit_rows(rows @ root)[found])
        mixing = inverse(rows * ~self.imposed.zeros[:, : self.rank])
        mixing *= ~self.imposed.later
        found &= np.isfinite(mixing).all(axis=(1, 2))
        return np.where(found[:, None, None], mixing, np.eye(self.rank))[..., self.shocks], found

    def align(self, mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
        """The zeros fix the columns' order, so only their signs can differ."""
        signs = np.where(diagonal(inverse(reference) @ mixing) < 0, -1, 1)
        return mixing * signs[:, None], np.zeros(mixing.shape[::2], dtype=bool)

    def reordered(self, order: Array | list[int]) -> "Restricted":
        return replace(self, shocks=tuple(self.shocks[i] for i in order))

    def rows_at(self, mixing: Array) -> Array:
        """A solution in the frame's coordinates, order and scale."""
        rows = inverse(self.frame @ mixing[..., np.argsort(self.shocks)])
        return rows / diagonal(rows)[..., None]

    def _table_cumulants(self, rows: Array) -> tuple[Array, tuple[Entry, ...]]:
        """The forms of the frame's errors and then of the solution's, and the table's entries."""
        size, every = self.rank, range(self.rank)
        stacked = np.concatenate([np.broadcast_to(np.eye(size), rows.shape), rows], axis=1)
        entries = tuple(
            (k, *[size + j] * (h - 1)) for h in self.orders for j in every for k in every
        )
        return stacked @ self.frame, entries

    def _with_instruments(self, stage: FirstStage, joint: Influence) -> Influence:
        """Append the influence of the table's last rows, the instruments' coefficients."""
        batch, _, width = joint.coefficients.shape
        scores = np.zeros((batch, len(self.imposed.instruments) * self.rank, width))
        if scores.size:
            moved = transpose(self.frame @ stage.coef_moves()[..., self.imposed.instruments])
            scores[..., -stage.n_scores :] = transpose(moved.reshape(*moved.shape[:2], -1))
        return replace(joint, coefficients=np.concatenate([joint.coefficients, scores], axis=1))

    def table_influence(self, stage: FirstStage, rows: Array) -> Influence:
        """The influence of the table, at fixed `rows`."""
        return self._with_instruments(
            stage, joint_cumulants(stage, *self._table_cumulants(rows))[1]
        )

    def _steps(self, samples: Residuals, mixing: Array) -> tuple[Array, tuple[Entry, ...], Array]:
        """Forms and entries of some cumulants, and how those move the solution along `moves`.

        The entries are those that bend the objective, the frame's covariances, and the table's.
        The steps (B, moves, m) have columns for the instruments' coefficients after those. They
        hold the weighting fixed, and are exact whether or not the moments are met.
        """
        problem, rows, size = self.problem(samples), self.rows_at(mixing), self.rank
        batch, count, every = len(rows), len(self.moves), range(size)
        multipliers = problem.multipliers(rows)
        pulls = multipliers[:, : len(self.orders) * size] @ rows
        bends = tuple(
            (k, *[size + j] * (h - 2), (2 + at) * size + j)
            for at, h in enumerate(self.orders)
            for j in every
            for k in every
        )
        others = bends + distinct_entries(size, 2)
        steps = np.zeros((batch, count, len(others) + problem.used.size))
        if count:
            weighted = problem.spread(problem.jacobian(rows)[..., problem.used] @ self.weighting)
            on_table = weighted @ rows[:, None] + multipliers[:, None] @ self.moves
            steps[..., len(others) :] = on_table.reshape(batch, count, -1)
            steps[..., : len(bends)] = np.hstack(
                [(h - 1) * self.moves.reshape(count, -1) for h in self.orders]
            )
            steps = -solve(problem.newton(rows)[1], steps)
        forms, entries = self._table_cumulants(rows)
        return np.concatenate([forms, pulls @ self.frame], axis=1), others + entries, steps

    def linearize(self, stage: FirstStage, mixing: Array) -> Influence:
        """The influence of the steps along `moves`, the frame's covariances, and the table."""
        forms, entries, steps = self._steps(stage, mixing)
        influence = self._with_instruments(stage, joint_cumulants(stage, forms, entries)[1])
        bends = len(self.orders) * self.rank**2
        parts = influence.combine(steps).coefficients, influence.coefficients[:, bends:]
        return replace(influence, coefficients=np.concatenate(parts, axis=1))

    def _along_moves(self, mixing: Array) -> tuple[Array, Array]:
        """How the mixing matrix changes with each move, and the covariance with the frame's."""
        back = inverse(self.frame)
        solution = back @ inverse(self.rows_at(mixing))
        d_mixing = -solution[:, None] @ (self.moves @ self.frame) @ mixing[:, None]
        d_mixing *= ~self.imposed.later
        return d_mixing, (back @ symmetric_units(self.rank) @ back.T)[None]

    def in_cumulants(self, samples: Residuals, mixing: Array) -> Linearised:
        """The derivatives of an estimate that has no instruments."""
        (forms, entries, steps), (d_mixing, d_cov) = (
            self._steps(samples, mixing),
            self._along_moves(mixing),
        )
        d_cov = place(d_cov, len(self.orders) * self.rank**2, len(entries))
        return Linearised(forms, entries, np.einsum("bpm,bpdr->bmdr", steps, d_mixing), d_cov)

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        (d_mixing, d_cov), count = self._along_moves(mixing), len(self.moves)
        total, influence = count + d_cov.shape[1], self.linearize(stage, mixing)
        moments = replace(influence, coefficients=influence.coefficients[:, :total])
        return Derivative(moments, place(d_mixing, 0, total), place(d_cov, count, total))


# Where the search for a system with imposed zeros starts, and which blocks it must give up.


def _explained(stage: FirstStage, excluded: Array) -> Array:
    return explained_by(stage.coef[0], excluded, stage.controls.precision[0])


def start_by_regressions(stage: FirstStage, zeros: Array) -> Array:
    """Rows of Lambda by 2SLS, and by OLS in the directions that an equation's instruments miss."""
    size, rows = stage.size, np.zeros((stage.size, stage.size))
    for i, own in enumerate(zeros):
        free, metric = ~own[:size], stage.cov[0] + stage.nobs * _explained(stage, own[size:])
        rows[i, free] = inverse(metric[np.ix_(free, free)])[free[:i].sum()]
    return rows


def _without_earlier(
    stage: FirstStage, orders: tuple[int, ...], errors: Array, block: list[int]
) -> Array:
    """A block's variables, cleared of the earlier ones by the cumulants of the earlier `errors`."""
    cumulants, earlier = stage.cumulants(orders), np.flatnonzero(errors.any(axis=0))
    forms, white = np.eye(stage.size)[block], errors @ cumulants.root
    if earlier.size:
        parts = [contract_to_vectors(t, white, h)[0] for h, t in cumulants.tensors.items()]
        spread = np.sqrt(np.diag(stage.cov[0]))[earlier]
        table = np.vstack(parts) @ cumulants.root[0].T
        forms[:, earlier] = -np.linalg.lstsq(table[:, earlier] / spread, table[:, block], None)[0].T
        forms[:, earlier] /= spread
    return forms


def _solved(block: FirstStage, orders: tuple[int, ...], uncorrelated: bool) -> Array | None:
    """The standardised errors of a block on its own; None if it has no real solution."""
    if block.size == 1:
        return np.asarray(block.cov[0] ** -0.5)
    mixing, found = Refined(orders, block.size, uncorrelated).solve(block)
    return inverse(sd_impact(mixing, block.cov))[0] if found[0] else None


def _best_instruments(block: FirstStage, orders: tuple[int, ...]) -> Array:
    """Standardised combinations of a block's variables, to take the place of its errors.

    A later equation uses their powers as instruments, so those should predict the variables in
    directions as different as can be.
    """
    cumulants, axes = block.cumulants(orders), np.eye(block.size)
    between = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    candidates = unit_rows(np.vstack([axes, between]))
    predicted = np.hstack(
        [contract_to_vectors(t, candidates[None], h)[0] for h, t in cumulants.tensors.items()]
    )
    chosen: list[int] = []
    for i in qr(predicted.T, mode="r", pivoting=True)[1]:
        if np.linalg.matrix_rank(candidates[[*chosen, i]]) > len(chosen):
            chosen.append(i)
    return np.asarray(candidates[chosen] @ cumulants.whitener[0])


def _errors_by_blocks(
    stage: FirstStage, orders: tuple[int, ...], imposed: Zeros, uncorrelated: bool
) -> tuple[Array, tuple[int, ...]]:
    """Standardised errors (d, d) from solving each block in turn with no further zeros.

    Also returns the variables of the blocks that have no solution.
    """
    errors, unsolved = np.empty((0, stage.size)), list[int]()
    for block in imposed.blocks:
        forms = _without_earlier(stage, orders, errors, block)
        own = stage if len(block) == stage.size else stage.combine(forms)
        rows = None if block[0] in imposed.unsolved else _solved(own, orders, uncorrelated)
        if rows is None:
            rows, unsolved = _best_instruments(own, orders), unsolved + block
        errors = np.vstack([errors, rows @ forms])
    return errors, tuple(unsolved)


def without_solution(stage: FirstStage, orders: tuple[int, ...], imposed: Zeros) -> tuple[int, ...]:
    """The variables of the blocks that have no real solution, and no exclusions to give one."""
    excludes = imposed.same_block @ imposed.excluded.any(axis=1)
    return tuple(j for j in _errors_by_blocks(stage, orders, imposed, False)[1] if not excludes[j])


def starts_from_cumulants(
    stage: FirstStage, orders: tuple[int, ...], imposed: Zeros
) -> Iterator[Array]:
    """Solutions without the exclusions. Each equation gets the error that best obeys its own."""
    size, spread, zeros = stage.size, np.sqrt(np.diag(stage.cov[0])), imposed.zeros
    for uncorrelated in (False, True):
        rows, unsolved = _errors_by_blocks(stage, orders, imposed, uncorrelated)
        if unsolved != imposed.unsolved:
            continue
        slopes = rows * spread
        cost = zeros[:, :size] @ slopes.T**2 - np.log(np.abs(slopes.T) + 1e-12) / stage.nobs
        for i in np.flatnonzero(zeros[:, size:].any(axis=1)):
            cost[i] += (rows @ _explained(stage, zeros[i, size:]) * rows).sum(axis=1)
        other_block = ~imposed.same_block[:, np.concatenate(imposed.blocks)]
        cost = np.where(other_block, np.inf, np.nan_to_num(cost))
        yield rows[linear_sum_assignment(cost)[1]] * ~zeros[:, :size]
