"""The errors' characteristic function, ``psi_j(u) = E[exp(i u S_j)]``, whose terms are bounded."""

import math

import numpy as np

from hocsem.core.arrays import Array
from hocsem.estimation.first_stage.residuals import Residuals

MAX_PASSES = 8


def cos_sin(angles: Array) -> tuple[Array, Array]:
    """Both from one tangent of the half angle, which is several times faster."""
    tangent = np.tan(0.5 * angles)
    ratio = 2 / (1 + tangent * tangent)
    return ratio - 1, ratio * tangent


def at_level(samples: Residuals, forms: Array, level: float) -> Array:
    """Scale each row of `forms` (B, r, d) until its error has |psi(1)| close to `level`.

    The scale is the error's frequency at that level, which needs no units. Each pass takes
    log |psi| to be quadratic, as it is for a normal error.
    """
    target, spread = math.log(level), np.einsum("bid,bde,bie->bi", forms, samples.cov, forms)
    forms = forms * np.sqrt(-2 * target / spread)[..., None]

    def products(resid: Array) -> tuple[Array, Array]:
        return np.concatenate(cos_sin(forms @ resid), axis=1), np.ones_like(resid[:, :1])

    for _ in range(MAX_PASSES):
        modulus = np.hypot(*np.split(samples.average(products, 4 * forms.shape[1]), 2, axis=1))
        factor = np.sqrt(target / np.log(np.clip(modulus, 1e-3, 1 - 1e-4)))
        forms = forms * factor
        if not (np.abs(factor - 1) > 0.05).any():
            break
    return forms
