"""One shock from an external instrument.

A proxy that is correlated with one shock alone has covariances with the residuals that are
proportional to that shock's impacts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from hocsem.core.arrays import Array
from hocsem.diagnostics import instruments
from hocsem.diagnostics.instruments import WEAK_F
from hocsem.diagnostics.outcome import WHICH, Outcome
from hocsem.estimation import Estimator, FirstStage, Influence, InMemoryStage
from hocsem.estimation.estimators.base import Derivative
from hocsem.estimation.estimators.tensor import with_covariances
from hocsem.estimation.first_stage.residuals import Residuals
from hocsem.inputs.names import position
from hocsem.var.fitted import FittedVAR
from hocsem.var.inputs.proxy import read_proxy


@dataclass(frozen=True, eq=False)
class ProxyScheme(Estimator):
    """`series` (1, n) has the proxy in the sample's rows, and NaN where it is not known."""

    series: Array = field(default_factory=lambda: np.empty((1, 0)))

    name = "proxy"
    redrawn = "in blocks"

    def fits(self, size: int, width: int, nobs: int) -> bool:
        return self.rank == 1 and self.series.ndim == 2

    def solve(
        self, samples: Residuals, guess: Array | None = None, *, nearby: bool = False
    ) -> tuple[Array, Array]:
        def products(resid: Array, proxy: Array) -> tuple[Array, Array]:
            known = np.concatenate([np.isfinite(proxy), np.nan_to_num(proxy)], axis=1)
            known = np.broadcast_to(known, (len(resid), *known.shape[1:]))
            return np.concatenate([known, resid], axis=1), known

        means = samples.average(products, samples.size + 2, self.series - np.nanmean(self.series))
        centre = means[:, :1, 1:] / np.maximum(means[:, :1, :1], 1e-300)
        covariances = means[:, 1:, 1:] - centre * means[:, 1:, :1]  # the proxy's own comes first
        found = covariances[:, 0, 0] > 1e-12 * means[:, 1, 1]
        return np.where(found[:, None, None], covariances[:, 1:], 1), found

    def centred(self, stage: InMemoryStage) -> tuple[Array, Array]:
        """The proxy and the residuals, less their means where it is known, and zero elsewhere."""
        proxy = stage.beside(self.series)
        known = np.isfinite(proxy)

        def centre(values: Array) -> Array:
            values, count = np.where(known, values, 0), known.sum(axis=-1, keepdims=True)
            return (values - values.sum(axis=-1, keepdims=True) / np.maximum(count, 1)) * known

        return centre(proxy), centre(stage.resid)

    def differentiate(self, stage: FirstStage, mixing: Array) -> Derivative:
        """The first stage takes from the proxy what the lags explain of it."""
        rows = stage.all_rows()
        proxy, resid = self.centred(rows)
        products = resid * proxy - mixing
        products -= rows.resid * (proxy - rows.unexplained(proxy))
        units = np.tile(np.eye(stage.size)[..., None], (len(mixing), 1, 1, 1))
        return with_covariances(stage, Influence.of_rows(stage, products), units)

    def align(self, mixing: Array, reference: Array, cov: Array) -> tuple[Array, Array]:
        return mixing, np.zeros(mixing.shape[::2], dtype=bool)


def _strength(fitted: FittedVAR) -> instruments.Strength:
    """That of the shock's own variable's residual on the proxy and a constant."""
    estimator, stage = cast(ProxyScheme, fitted.estimator), fitted.fit.sample
    proxy, resid = (part[0] for part in estimator.centred(stage))
    proxy, resid = proxy / np.sqrt((proxy**2).mean()), resid[fitted.labels.targets[0]]
    coef, blocks = (proxy @ resid / stage.nobs)[None], [(slice(None), proxy, resid[None])]
    own = instruments.Instruments(stage, fitted.options.dependence, coef, lambda _: blocks)
    return instruments.conditional_strength(own, 0, ())


def first_stage_f(fitted: FittedVAR) -> float:
    """The robust F, unless a few events make that meaningless."""
    found = _strength(fitted)
    return found.effective if found.is_overstated else found.face_value


def strength(fitted: FittedVAR) -> Outcome:
    """The identification check of this scheme."""
    found, variable = _strength(fitted), fitted.left_variables[0]
    if found.effective >= WEAK_F:
        message = f"The proxy's first-stage F for {variable!r} is {found.face_value:.1f}."
        return Outcome(True, message)
    cause = (
        " Too few events drive it for its strength to be measured." if found.is_overstated else ""
    )
    return Outcome(
        False,
        f"The proxy is weak: its effective first-stage F for {variable!r} is "
        f"{found.effective:.1f}, below {WEAK_F:g}.{cause} So it does not identify {WHICH}.",
    )


def proxy_svar(fitted: FittedVAR, proxy: Any, variable: Any) -> FittedVAR:
    design = fitted.design
    if not isinstance(proxy, Mapping) or len(proxy) != 1:
        raise TypeError(
            "proxy_svar takes a dict with one shock's name and its proxy, such as "
            "{'policy': data['surprise']}. Call it once for each proxy."
        )
    ((shock, series),) = proxy.items()
    name, values = read_proxy(design, series)
    estimator = ProxyScheme((3,), 1, True, values[design.used][None])
    if variable is None:
        centred, resid = (part[0] for part in estimator.centred(fitted.fit.sample))
        own = int((np.abs(resid @ centred[0]) / np.linalg.norm(resid, axis=1)).argmax())
    else:
        own = position(variable, "variable", design.names)
    rule = f"by its correlation with {name} over {np.isfinite(estimator.series).sum()} periods"
    return fitted.under(estimator, rule, {own: str(shock)})
