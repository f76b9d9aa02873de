"""The results of a system with interactions."""

from typing import Any

import numpy as np
import pandas as pd

from hocsem.results.model import Data
from hocsem.system.interactions.checks import InteractionChecks
from hocsem.system.results import HOCSystemResults


class InteractionResults(HOCSystemResults, tag="interaction_results"):
    """The results of `HOCSystem.fit`, where an effect varies with a control."""

    _checks: InteractionChecks

    @property
    def shocks(self) -> pd.DataFrame:
        """The structural errors, with one column for each equation."""
        joint = self._checks.joint
        names = list(self._fitted.labels.names)
        return joint.design.by_row(names, lambda piece: joint.shocks(piece.stage)[: joint.size])

    def _with_products(self, linear: pd.DataFrame, moderators: Any) -> pd.DataFrame:
        means = self._checks.joint.with_effects_of_products(linear.to_numpy().T, moderators)
        return pd.DataFrame(np.transpose(means), linear.index, linear.columns)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each variable's mean given the controls, with the interactions' effects."""
        return self._with_products(super().fittedvalues, self._checks.joint.interactions.values)

    @property
    def resid(self) -> pd.DataFrame:
        """The variables, less `fittedvalues`."""
        return self.model.endog - self.fittedvalues

    def _predict(self, new: Data, namespace: Any) -> pd.DataFrame:
        moderators = self._checks.joint.moderators(new, namespace)[1]
        return self._with_products(super()._predict(new, namespace), moderators)
