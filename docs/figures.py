"""Draw the stored figures of the manual and the README: ``python docs/figures.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import macrodata

import hocsem

FOLDER = Path(__file__).parent / "_static"
DEMAND, SUPPLY = -1.5, 0.5  # q = DEMAND p + error, and p = SUPPLY q + error
ROWS = 2500
SHAPE = 0.12  # of gamma errors, so skewed that the eye can see the arms


def idea() -> None:
    rng = np.random.default_rng(3)
    normal = rng.normal(size=(3, ROWS))
    skewed = (rng.gamma(SHAPE, size=(2, ROWS)) - SHAPE) / SHAPE**0.5 * [[1.5], [1]]
    errors = {
        "Normal errors: an ellipse,\nwhich many pairs of curves could give": normal[:2],
        "Skewed supply shifts: an arm\nalong the demand curve": [0.7 * normal[0], skewed[1]],
        "Both skewed: two arms, which a symmetric\nomitted variable does not tilt": (
            skewed + 0.2 * normal[2] * [[1], [-1]]
        ),
    }
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), sharex=True, sharey=True, layout="tight")
    line = np.array([-6.0, 6.0])
    for panel, (title, own) in zip(panels, errors.items(), strict=True):
        q, p = np.linalg.solve([[1, -DEMAND], [-SUPPLY, 1]], own)
        panel.scatter(q, p, s=6, color="0.4", alpha=0.35, linewidths=0)
        panel.plot(line, line / DEMAND, color="tab:blue", label="demand curve")
        panel.plot(line, line * SUPPLY, color="tab:orange", label="supply curve")
        panel.set(xlim=(-6, 6), ylim=(-3, 4.5), xlabel="quantity")
        panel.set_title(title, fontsize=11)
    panels[0].set_ylabel("price")
    panels[0].legend(loc="upper center", frameon=False)
    figure.savefig(FOLDER / "idea.png", dpi=110)


def var() -> None:
    """The README's VAR."""
    macro = macrodata.load_pandas().data[1:]
    model = hocsem.HOCVAR.from_formula("infl + unemp + tbilrate ~ 1", macro, lags=4)
    result = model.fit(method="likelihood", volatility="garch")
    supply = result.sign_svar({"supply": {"infl": "+", "unemp": "+"}}, horizons=range(4))
    supply.irf(16).bootstrap(alpha=0.1).plot().savefig(FOLDER / "var.png", dpi=100)


if __name__ == "__main__":
    idea()
    var()
