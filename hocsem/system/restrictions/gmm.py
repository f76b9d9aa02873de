"""The GMM objective of a system with imposed zeros, its derivatives and its minimiser.

Everything is in a fixed frame of d errors F near the solution, and the errors are ``S = rows @ F``.
A table (q, d) holds what is known of each F_k: for every order h and error j the cumulant
``cum(F_k, S_j, ..., S_j)``, and then its coefficient on each excluded control. The same things for
the errors S are ``table @ rows'``, and the moments are the entries of that which are `used`.
"""

from dataclasses import dataclass, replace

import numpy as np

from hocsem.core.arrays import Array, solve, transpose
from hocsem.core.cumulants import Tensors, contract, contract_to_vectors, take
from hocsem.core.statistics import COMPLEX_STEP
from hocsem.estimation.estimators.descent import descend, descent_step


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
