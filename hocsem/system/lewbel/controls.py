"""Which controls Lewbel's instruments are built from."""

import numpy as np

from hocsem.core.arrays import Array, quadratic_form, row_blocks
from hocsem.core.memory import remembered
from hocsem.diagnostics.instruments import WEAK_F
from hocsem.estimation import InMemoryStage
from hocsem.estimation.regressed import Regressed
from hocsem.system.lewbel.instruments import control_values

MOST_UNASKED = 20  # controls that the check builds instruments from


def tied_to_unit_size(design: Regressed, columns: list[int]) -> list[int]:
    """Those controls whose instruments the absorbed effects bias, by half a standard error or more.

    Absorbing leaves each row a share of its errors' covariance, which is smaller in a short unit.
    So that covariance varies with any control that is correlated with the share.
    """
    if not (effects := design.stage.controls.effects):
        return []
    (values, weights), share = control_values(design, columns), effects.shrinkage[0]
    share = share / np.average(share, weights=weights) - 1

    def bias(z: np.ndarray) -> float:
        cov = np.cov(z, share, aweights=weights)
        return float(abs(cov[0, 1]) * np.sqrt(design.nobs / cov[0, 0]))

    return [j for j, z in zip(columns, values, strict=True) if bias(z) > 0.5]


def _strengths(design: Regressed, terms: list[list[int]]) -> list[float]:
    """For each term's columns, the largest F statistic of their effect on a residual's size."""
    stage, columns = design.stage, [j for own in terms for j in own]
    values, weights = control_values(design, columns)
    means = np.array([np.average(z, weights=weights) for z in values])

    def sums(piece: InMemoryStage, _: int) -> Array:
        """Of each residual's size: times each centred control, and alone."""
        total = np.zeros(())
        for rows in row_blocks(piece.nobs, len(columns)):
            z = design.controls_in(piece, columns, rows) - means[:, None]
            sizes = piece.controls.weigh(np.abs(piece.resid[..., rows]), rows)[0]
            total = total + np.vstack([z @ sizes.T, sizes.sum(axis=1)])
        return total

    found = stage.fold(sums) / stage.nobs
    spreads = np.sqrt(np.maximum(np.diag(stage.cov[0]) - found[-1] ** 2, 1e-300))
    cross = dict(zip(columns, found[:-1] / spreads, strict=True))

    def strength(own: list[int]) -> float:
        cov = np.atleast_2d(np.cov(control_values(design, own)[0], bias=True, aweights=weights))
        r_squared = quadratic_form(np.transpose([cross[j] for j in own]), cov).max()
        return float(stage.nobs * r_squared / len(own))

    return list(map(strength, terms))


def _strong_terms(design: Regressed) -> list[int]:
    """The columns of the terms that would each give strong instruments, the strongest first.

    A categorical term is taken whole, so neither the terms' order nor their coding plays a part.
    """
    terms = [own for own in design.term_columns if len(own) <= MOST_UNASKED]
    strengths, chosen = _strengths(design, terms) if terms else [], list[int]()
    for i in np.argsort(np.negative(strengths)):
        if strengths[i] >= WEAK_F and len(chosen) + len(terms[i]) <= MOST_UNASKED:
            chosen += terms[i]
    return sorted(chosen)


@remembered
def for_the_check(design: Regressed) -> list[int]:
    """All the controls. If there are over 20, only those on which a variance clearly depends.

    Many idle instruments are slow, pull the estimate toward OLS, and dilute the F of strong ones.
    """
    columns = design.varying if len(design.varying) <= MOST_UNASKED else _strong_terms(design)
    tied = tied_to_unit_size(design, columns)
    return [j for j in columns if j not in tied]
