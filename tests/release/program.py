"""A user's program that calls every public member of release 0.1.0.

`recorded.json` holds what it gave under that release, and is never rewritten. It was made, in a
checkout of the release with this folder copied in, by ``python -m tests.release.program``.
"""

import inspect
import json
import pickle
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

import hocsem
from tests.support import CARD_FORMULA, SIGNS, factor_data, market, mixed, skewed, var_data

RECORD = Path(__file__).with_name("recorded.json")
COV_TYPES = {
    "delta": ("delta", {}),
    "jackknife": ("jackknife", {}),
    "jackknife, no refit": ("jackknife", {"refit": False}),
    "cluster": ("cluster", {"groups": "firm"}),
    "HAC": ("HAC", {}),
    "errors": ("bootstrap", {"reps": 49}),
    "errors by cluster": ("bootstrap", {"reps": 49, "groups": "firm"}),
    "errors in blocks": ("bootstrap", {"reps": 49, "block_size": 4}),
    "pairs": ("bootstrap", {"reps": 49, "scheme": "pairs"}),
    "whole clusters": ("bootstrap", {"reps": 49, "scheme": "cluster", "groups": "firm"}),
    "whole blocks": ("bootstrap", {"reps": 49, "scheme": "block"}),
}
ARGUMENTS = {
    "equation": lambda r: [r.structural.index[0]],
    "t_test": lambda r: [np.eye(len(r.params))[:2]],
    "wald_test": lambda r: [(np.eye(len(r.params))[:2], r.params.iloc[:2].round(1))],
    "robust_conf_set": lambda r: ["q", "p"],
    "counterfactual": lambda r: [r.impact.columns[0]],
    "forecast": lambda r: [3],
    "irf": lambda r: [3],
    "fevd": lambda r: [3],
}
KEYWORDS = {"test_overid": {"reps": 49}, "test_overid_pairs": {"reps": 19}}
# Words may improve between releases, and these members are reached in `steps`.
ELSEWHERE = {"save", "fit", "from_formula", "bootstrap", "label", "model", "note", "summary"}


def public(item):
    """An object's members, leaving out what it inherits from other packages."""
    own = [c for c in type(item).__mro__ if c.__module__.startswith("hocsem")]
    names = {name for c in own for name in (*vars(c), *getattr(c, "__annotations__", ()))}
    return sorted(name for name in names if not name.startswith("_"))


def plain(value):
    """JSON for a value. A long array is thinned, and its sum of squares stands for the rest."""
    if isinstance(value, pd.Series):
        value = value.to_frame("values")
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.to_numpy()) for name, column in value.items()}
        columns.pop("note", None)
        return {"index": plain(np.array([str(label) for label in value.index])), **columns}
    if isinstance(value, np.ndarray):
        value = value.astype("datetime64[us]") if value.dtype.kind == "M" else value
        numeric = value.dtype.kind in "fiub"
        kept = value.ravel()[:: 1 if value.size <= 12 else value.size // 4].tolist()
        total = [float(np.nansum(value.astype(float) ** 2))] * numeric if numeric else []
        return [*value.shape, *(plain(v) if numeric else str(v) for v in kept), *map(plain, total)]
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.10g}")
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if type(value).__name__ == "Figure":
        import matplotlib.pyplot as plt

        plt.close(value)
        return len(value.axes)
    if type(value).__name__ == "HypothesisTest":
        return plain([value.statistic, value.df, value.pvalue, value.method])
    return plain(value.tidy() if hasattr(value, "tidy") else value.params)


def use(item, names):
    """Read or call each member. An error that it raises is an outcome too."""
    outcomes = {}
    for name in names:
        try:
            value = getattr(item, name)
            if callable(value):
                value = value(*ARGUMENTS.get(name, lambda _: [])(item), **KEYWORDS.get(name, {}))
            outcomes[name] = True if name.startswith("as_") else plain(value)
        except (ValueError, AttributeError) as error:
            outcomes[name] = type(error).__name__
    return outcomes


def _reloaded(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "saved"))
        return pickle.loads(pickle.dumps(hocsem.load(Path(folder, "saved"))))


def _slope(data):
    return hocsem.HOCSystem(data).fit().label(signs=SIGNS).params["q", "p"]


def steps():
    """(name, object, members), where no members means all of them."""
    frame = market(600).assign(firm=np.arange(600) // 7)
    system = hocsem.HOCSystem.from_formula("q + p ~ center(x) + z + g", frame)
    labelled = system.fit().label(signs=SIGNS, names={"q": "demand"})
    yield "system", system, None
    yield "system results", labelled, None
    yield "loaded", _reloaded(labelled), ["params", "bse", "test_identification"]
    yield "equation", labelled.equation("p"), None
    yield "t test", labelled.t_test("demand:p = -0.8, p:z"), None
    yield "set", labelled.robust_conf_set("q", "p"), None
    yield "prediction", labelled.predict(frame[:3]), ["copy"]
    inference = ["tidy", "cov_params", "n_failed", "t_test", "wald_test", "cov_type"]
    for name, (cov_type, kwds) in COV_TYPES.items():
        result = system.fit(cov_type=cov_type, cov_kwds=kwds, rng=3)
        yield name, result, [*inference, "test_overid", "test_identification", "robust_conf_set"]
    yield "bias", system.fit(cov_type="jackknife").conf_int(0.1, bias_correct=True), ["copy"]
    for method in ("asymptotic", "paper"):
        yield f"overid, {method}", labelled.test_overid(method=method), ["statistic", "pvalue"]

    card = hocsem.HOCSystem.from_formula(CARD_FORMULA, hocsem.datasets.load("card"))
    schooling = card.fit().label(causal_order=["educ", "lwage"])
    yield "card", schooling, ["params", "bse", "test_identification", "test_labeling"]
    yield "comparison", hocsem.compare({"a": schooling, "b": card.fit(uncorrelated=True)}), None
    yield "summary", schooling.summary(), None

    rng = np.random.default_rng(0)
    three = hocsem.HOCSystem(mixed(skewed(rng, 900, 3) + 0.3 * rng.normal(size=(900, 1))))
    members = ["params", "bse", "eigenvalues", "eigenvectors", "test_diagonality", "test_overid"]
    for method in ("refined", "eigen"):
        for options in ({}, {"uncorrelated": True}, {"order": 4}, {"order": (3, 4)}):
            result = three.fit(method=method, orientation="largest", rng=1, **options)
            yield f"{method} {options}", result, [*members, "test_identification"]
        for cov_type, kwds in (COV_TYPES["jackknife"], COV_TYPES["pairs"]):
            result = three.fit(method=method, cov_type=cov_type, cov_kwds=kwds)
            yield f"{method} {cov_type}", result.label(causal_order="auto"), ["tidy"]
    yield "paper's form", three.fit(method="eigen").test_overid(method="paper"), ["statistic"]

    var = hocsem.HOCVAR.from_formula("a + b + c ~ 1", var_data(400), lags="bic", trend="ct")
    named = var.fit().label(impact_signs={"slump": {"a": "-", "b": "-", "c": "+"}})
    yield "var", var, None
    yield "var results", named, None
    yield "one shock", var.fit(n_shocks=1, uncorrelated=False), ["impact", "impact_bse", "params"]
    yield "responses", named.irf(3, scale="unit", cumulative=True).bootstrap(49), None
    yield "shares", named.fevd(3).bootstrap(49, scheme="block", alpha=0.2), None
    bands = named.irf(3).bootstrap(49, bias_correct=True, simultaneous=True, rng=2)
    yield "corrected bands", _reloaded(bands), ["lower", "upper"]
    yield "history", named.historical_decomposition(), None

    factor = hocsem.HOCFactor(factor_data(1500))
    yield "factor", factor, None
    yield "factor results", factor.fit().label(impact_signs={"f": {"a": "+", "e": "-"}}), None
    yield "factor, eigen", factor.fit(n_factors=2, method="eigen"), ["tidy", "eigenvectors"]

    simulate = hocsem.simulate
    yield "design", simulate.supply_demand(5, 0.3, 1, instruments=True), ["copy"]
    draws = simulate.monte_carlo(simulate.supply_demand, _slope, reps=4, grid={"n": [400]})
    yield "simulation", draws, ["copy"]
    kept = [name for name in hocsem.datasets.names() if name in ("card", "fish")]  # more may come
    yield "data sets", SimpleNamespace(names=lambda: kept), ["names"]


def parameters(function):
    """Each argument's name, kind and default."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in listed if p.name != "self"]


def functions(objects):
    """Every exported function and class, and every method of `objects`, by name."""
    found = {}
    for module in (hocsem, hocsem.datasets, hocsem.simulate):
        exported = {name: getattr(module, name) for name in module.__all__}
        found |= {
            f"{module.__name__}.{name}": item
            for name, item in exported.items()
            if callable(item) and not name.endswith(("Error", "Warning"))
        }
    for item in objects:
        members = {name: getattr(type(item), name, None) for name in public(item)}
        found |= {f"{type(item).__name__}.{n}": m for n, m in members.items() if callable(m)}
    return found


def record():
    made = list(steps())
    values = {
        name: use(item, names or [n for n in public(item) if n not in ELSEWHERE])
        for name, item, names in made
    }
    signatures = {n: parameters(f) for n, f in functions(item for _, item, _ in made).items()}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in values.items()]
    lines.append(f'"signatures": {json.dumps(signatures)}')
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record()
