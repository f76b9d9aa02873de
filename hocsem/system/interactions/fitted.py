"""The fit with the products, which is reported, and the linear system that is left without them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from hocsem.core.arrays import Array
from hocsem.core.statistics import Contrasts, Statistic
from hocsem.errors import IdentificationError, quoted
from hocsem.estimation import Estimator, try_fit
from hocsem.estimation.prediction import new_frame, predict, variables_coding
from hocsem.estimation.regressed import Regressed, check_variation
from hocsem.inference.covariance import CovOptions
from hocsem.inputs.formula.interactions import Interactions
from hocsem.inputs.frames import is_dask
from hocsem.labels.labels import Labels, free_pattern
from hocsem.storage.codec import record
from hocsem.system.fitted import FittedSystem
from hocsem.system.interactions.estimator import Interacted


@record("fitted_interactions")
class FittedInteractions(FittedSystem):
    """Its design has the products as its last variables. Their equations are never shown."""

    @property
    def interactions(self) -> Interactions:
        return cast(Interactions, self.design.interactions)

    @property
    def size(self) -> int:
        """The number of left-hand variables."""
        return len(self.design.left)

    @cached_property
    def present(self) -> Array:
        present = super().present.copy()
        present[self.size :] = False
        return present

    @property
    def statistics(self) -> dict[str, Statistic]:
        shown, idle = self.present.sum(), len(self.interactions.names) * len(self.design.exog_names)
        every = super().statistics["params"]
        return {"params": Contrasts.picking(every, np.arange(shown), shown + idle)}

    @property
    def drawn_with_intervals(self) -> None:
        return None

    @property
    def effects(self) -> Array:
        """The whole effect (d, m) of each product on each variable, through the later equations."""
        return np.asarray(self.mixing[0, : self.size, self.size :])

    def linear_design(self) -> Regressed:
        """The variables less the products' effects, which obey a linear system."""
        design, forms = self.design, np.hstack([np.eye(self.size), -self.effects])
        return replace(
            design,
            series=forms @ design.series,
            names=design.names[: self.size],
            stage=design.stage.combine(forms),
            interactions=None,
        )

    def moderators(self, new: Any, namespace: Mapping[str, Any]) -> tuple[pd.DataFrame, Array]:
        """New data as a frame, and the controls (m, rows) that the variables are multiplied by."""
        if is_dask(new):
            raise ValueError("With an interaction, predict needs a pandas frame.")
        frame = new_frame(new, self.design.left + self.design.coding.factors)
        return frame, self.interactions.coding.build(frame, namespace)

    def predict_equation(self, i: int, new: Any, namespace: Mapping[str, Any]) -> pd.DataFrame:
        equation = self.equation(i)
        slopes, on_products = np.split(equation.on_variables, [self.size], axis=1)
        linear = replace(equation, on_variables=slopes)
        if not (used := np.flatnonzero(on_products[0])).size:
            return predict(self.design, new, namespace, linear)
        frame, moderators = self.moderators(new, namespace)
        owners = np.take(self.interactions.variables, used)
        products = variables_coding(self.design, owners).build(frame, namespace) * moderators[used]
        return predict(self.design, new, namespace, linear) + (on_products[:, used] @ products).T

    def with_effects_of_products(self, linear: Array, moderators: Array) -> Array:
        """The variables' means (d, rows), from those of the `linear_design`."""
        means = linear.copy()
        for _ in range(self.size):  # each round settles one more variable of the causal order
            products = means[list(self.interactions.variables)] * moderators
            means = linear + self.effects @ products
        return means

    def _as_saved(self, rows: bool | None) -> dict[str, Any]:
        if not self.loses_rows(rows):
            return {}
        estimator = cast(Interacted, self.estimator)
        without = replace(estimator, multipliers=estimator.multipliers[:, :0])
        return super()._as_saved(rows) | {"estimator": without}


def _require_an_order(estimator: Estimator, design: Regressed, products: Interactions) -> None:
    order, term = estimator.imposed.order, products.names[0]
    if not estimator.imposed.is_triangular:
        chain = sorted(
            design.names, key=lambda name: design.names.index(name) not in products.variables
        )
        raise ValueError(
            f"{term!r} lets an effect vary with a control, which needs a causal order, such as "
            f"fit(recursive={chain}). If there is feedback, fit each subgroup on its own, with "
            "subset=. With feedback, the variables are a different mixture of the errors at each "
            "value of the control, so no one system fits them all."
        )
    if order[-1] in products.variables:
        term = products.names[products.variables.index(order[-1])]
        raise ValueError(
            f"{term!r} belongs in no equation, since {design.names[order[-1]]!r} comes last in "
            "recursive. Interact a variable that affects a later one."
        )
    if estimator.orders != (3,):
        raise ValueError(f"An interaction such as {term!r} needs order=3.")


def _with_products(design: Regressed, products: Interactions) -> Regressed:
    moderators = products.values
    left_over = design.stage.all_rows().unexplained(moderators[None])[0].std(axis=1)
    for j in np.flatnonzero(left_over > 1e-6 * moderators.std(axis=1)):
        raise ValueError(
            f"With {products.names[j]!r}, the formula needs {products.coding.names[j]!r} as a "
            "control too. Add its term."
        )
    series = np.vstack([design.series, design.series[list(products.variables)] * moderators])
    names, stage = design.names + products.names, design.regress(series, design.exog)
    check_variation(series, names, stage)
    return replace(design, series=series, names=names, stage=stage).require_independent()


def fit_interactions(
    estimator: Estimator, design: Regressed, options: CovOptions
) -> FittedInteractions:
    """`estimator` is the one that would impose the same zeros without the products."""
    products, size = cast(Interactions, design.interactions), len(design.names)
    _require_an_order(estimator, design, products)
    whole, owners = _with_products(design, products), (*range(size), *products.variables)
    given, count = estimator.imposed.zeros, len(owners)
    zeros = np.zeros((count, count + len(design.exog_names)), dtype=bool)
    zeros[:size] = np.hstack(
        [(given[:, :size] | np.eye(size, dtype=bool))[:, owners], given[:, size:]]
    )
    zeros[size:, :count] = True
    np.fill_diagonal(zeros, False)
    multipliers = np.vstack([np.ones((size, design.nobs)), products.values])
    how = estimator.imposed.order, owners, multipliers, zeros, estimator.settings["use_cumulants"]
    if (fit := try_fit(whole.stage, Interacted((3,), count, False, *how))) is None:
        raise IdentificationError(
            f"The data cannot determine {quoted(products.names, 3)}. A variable with two values, "
            "or a panel of two periods, has no skewness to use, so each interaction needs its own "
            "instrument. Add your instrument times the control to the formula and to exclude."
        )
    free = free_pattern(count, count)
    labels = Labels(tuple(range(count)), tuple(whole.names), "", free, free)
    return FittedInteractions(whole, fit, labels, options).settled()
