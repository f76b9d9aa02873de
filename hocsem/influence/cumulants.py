"""The influence function of joint cumulants of residuals, with the first stage counted.

Every influence function in hocsem is ``loadings @ features``. The features of a row are some
monomials of its residuals, followed by its OLS scores, residual times control. They are made a
block of rows at a time and never held whole.
"""

from collections.abc import Iterator

import numpy as np

from hocsem.core.arrays import Array, row_blocks, transpose
from hocsem.core.monomials import Entry, monomials_dividing
from hocsem.first_stage.stage import FirstStage
from hocsem.influence.dependence import Dependence


class JointCumulants:
    """The cumulants `entries` of ``y = forms @ resid``, with forms (B, q, d).

    Reweighting one row moves the cumulant generating function K(t) by ``exp(t'y - K(t)) - 1``,
    so it moves a cumulant by the Appell polynomial psi of y. It also moves the OLS fit and so
    every residual, which subtracts ``P(grad psi) . y``, with P the projection on the controls.
    For the moment a^2 b that gives ``a^2 b - 2 P(ab) a - P(a^2) b``.

    Attributes
    ----------
    values : array (B, entries)
    loadings : array (B, entries, features)
    """

    def __init__(self, sample: FirstStage, forms: Array, entries: tuple[Entry, ...]) -> None:
        self.sample, self.forms = sample, forms
        batch, n_forms, size = forms.shape
        self.monomials = monomials = monomials_dividing(n_forms, entries)
        controls = sample.basis.shape[1]
        self.n_scores = size * controls
        self._rows = list(row_blocks(sample.nobs, batch * (len(monomials) + self.n_scores)))

        lower = monomials.count(int(monomials.degrees[-1]) - 1)
        moments = np.zeros((batch, len(monomials)))
        cross = np.zeros((batch, lower, controls))
        for rows in self._rows:
            values = monomials.evaluate(sample.resid[..., rows], forms)
            moments += values @ np.ones(values.shape[-1])
            cross += values[:, :lower] @ transpose(sample.basis[..., rows])
        moments /= sample.nobs
        moments[:, 1 : 1 + n_forms] = 0  # the residuals are centred; this removes the rounding
        cross = cross / sample.nobs - moments[:, :lower, None] * sample.basis.mean(axis=-1)[:, None]

        wanted, splits = monomials.locate(entries), monomials.splits
        self.values = monomials.cumulants(moments)[:, wanted]
        appell = np.zeros((batch, len(monomials), len(monomials)))
        appell[:, splits.whole, splits.part] = (
            splits.weight * monomials.reciprocal(moments)[:, splits.rest]
        )
        appell = appell[:, wanted]
        # Splits whose rest is one variable list the partial derivatives of each monomial.
        whole, part, rest, power = (a[monomials.degrees[splits.rest] == 1] for a in splits[:4])
        slopes = np.zeros((batch, len(monomials), n_forms, controls))
        slopes[:, whole, rest - 1] = power[:, None] * cross[:, part]
        slopes = np.einsum("bmqk,bqd->bmdk", slopes, forms).reshape(batch, len(monomials), -1)
        self.loadings = np.concatenate([appell, -appell @ slopes], axis=-1)

    def features(self) -> Iterator[Array]:
        """Blocks (B, features, rows), in row order."""
        sample, first = self.sample, len(self.monomials)
        controls = sample.basis.shape[1]
        for rows in self._rows:
            block = self.monomials.evaluate(sample.resid[..., rows], self.forms, self.n_scores)
            for i, resid in enumerate(sample.raw_resid(rows).swapaxes(0, 1)):
                scores = block[:, first + i * controls : first + (i + 1) * controls]
                np.multiply(resid[:, None], sample.basis[..., rows], out=scores)
            yield block

    def covariance(self, loadings: Array, dependence: Dependence) -> Array:
        """The covariance (B, p, p) of estimates with influence ``loadings @ features``."""
        blocks, nobs = self.features(), self.sample.nobs
        # At order 3 the squares carry no weight unless they are entries themselves.
        used = np.flatnonzero((loadings != 0).any(axis=(0, 1)))
        if len(used) < 0.7 * loadings.shape[-1] and len(used) > 50:
            blocks, loadings = (block[:, used] for block in blocks), loadings[..., used]
        count, width = loadings.shape[-2:]
        if count * (2 * width + count) < width * width:
            return dependence.covariance((loadings @ block for block in blocks), nobs)
        cov = loadings @ dependence.covariance(blocks, nobs) @ transpose(loadings)
        return (cov + transpose(cov)) / 2
