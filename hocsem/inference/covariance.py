"""Read `cov_type` and `cov_kwds`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hocsem.core.arrays import Array
from hocsem.errors import quoted, warn
from hocsem.estimation import Dependence
from hocsem.estimation.regressed import Regressed
from hocsem.estimation.variance.clusters import Clusters
from hocsem.inputs import limits
from hocsem.inputs.options import Seed, choice, draw_seed, flag, integer, reps, workers
from hocsem.inputs.time.dates import require_neighbours
from hocsem.storage.codec import record

FEWEST_CLUSTERS = 10  # with fewer, not even the bootstrap's intervals cover
FEW_UNITS = 50  # clusters or stretches of time, below which its intervals are cautious
FEWEST_REPS = 399  # that resolve a two-sided p-value of 1%
WIDE = 7  # variables, from which a draw is costly, and the default is that few
_DRAWS = ("reps", "n_jobs", "progress")
_COV_KEYS = {
    "auto": ("groups", "maxlags", *_DRAWS),
    "cluster": ("groups", *_DRAWS),
    "HAC": ("maxlags", *_DRAWS),
    "bootstrap": ("scheme", "groups", "block_size", *_DRAWS),
    "delta": ("groups", "maxlags"),
    "jackknife": ("refit",),
}
_THE_PAPERS = ("delta", "jackknife")


@record("cov_options")
@dataclass(frozen=True)
class CovOptions:
    """How uncertainty is measured. `groups` and `maxlags` also apply to the tests.

    `cov_type` is the kind that is computed: "cluster" and "HAC" are the delta method under those.
    """

    cov_type: str = "delta"
    seed: int = 0
    groups: Array | Clusters | None = None
    maxlags: int | None = None
    refit: bool = True
    scheme: str | None = None
    reps: int = 999
    block_size: int | None = None
    n_jobs: int = 1
    progress: bool | None = None
    auto: bool = False  # whether the data chose `cov_type`
    notes: tuple[str, ...] = ()
    group_names: tuple[str, ...] = ()
    unmeasured: Array | None = None  # the controls whose coefficients one cluster determines
    cautious: bool = False  # see `Uncertainty`
    for_every_estimate: bool = False  # whether those that are not identified get intervals too
    no_intervals: str = ""  # why no estimate gets one, and how to get them

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence(self.groups, self.maxlags)

    @property
    def analytic(self) -> bool:
        return self.cov_type in ("delta", "cluster", "HAC")

    @property
    def unasked_bar(self) -> bool | None:
        """`progress` for a step that is usually quick, and so shows a bar only once it is slow."""
        return False if self.progress is False else None

    def without(self, rows: Array) -> "CovOptions":
        return replace(self, groups=self.dependence.without(rows).groups)

    def worked_by(self, n_jobs: Any, progress: Any) -> "CovOptions":
        """With the workers and the progress bar that a call asks for. None keeps these ones."""
        if n_jobs is None and progress is None:
            return self
        return replace(
            self,
            n_jobs=self.n_jobs if n_jobs is None else workers(n_jobs),
            progress=self.progress if progress is None else flag("progress", progress),
        )

    def for_test(self, draws: Any, rng: Seed, n_jobs: Any, progress: Any) -> "CovOptions":
        """With the draws that a test asks for. None takes these, if they are enough for a test."""
        count = max(self.reps, FEWEST_REPS) if draws is None else reps(draws)
        return replace(self.worked_by(n_jobs, progress), reps=count, seed=draw_seed(rng))

    def as_analytic(self) -> "CovOptions":
        """The delta method under the same dependence."""
        kind = "delta" if self.maxlags is None else "HAC"
        kind = kind if self.groups is None else "cluster"
        return replace(self, cov_type=kind, scheme=None, block_size=None)

    def as_bootstrap(self) -> "CovOptions":
        """The default bootstrap under the same dependence."""
        block_size = None if self.maxlags is None else self.maxlags + 1
        return replace(self, cov_type="bootstrap", scheme="errors", block_size=block_size)


def _default_span(nobs: int) -> int:
    """The default HAC lag and block length. Both should grow with the cube root of n."""
    return round(1.5 * nobs ** (1 / 3))


def block_size(given: Any, nobs: int) -> int:
    given = integer("block_size", _default_span(nobs) if given is None else given, 1, nobs // 2)
    return limits.at_most("block_size", given, limits.MAX_DEPENDENT_LAGS)


def _lags_needed(resid: Array) -> int:
    """Andrews' (1991) rule for Bartlett weights, at the most persistent of the residuals (d, n)."""
    nobs = resid.shape[1]
    correlations = (resid[:, 1:] * resid[:, :-1]).sum(axis=1) / (resid**2).sum(axis=1)
    rho = min(np.abs(correlations).max(), 0.99)
    lags = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * nobs) ** (1 / 3)
    return int(min(lags, nobs // 4, limits.MAX_DEPENDENT_LAGS))


def _for_series(options: CovOptions, design: Regressed, periods: Array) -> CovOptions:
    """Allow for as much serial correlation as the residuals show."""
    if not (lags := _lags_needed(design.stage.all_rows().resid[0][:, np.argsort(periods)])):
        return options
    note = "The rows are dated, so the standard errors allow for serial correlation"
    if (np.abs(np.diff(periods)) == 1).all():
        return replace(options, maxlags=lags, notes=(f"{note}.",))
    # HAC lags follow the order of the rows, and clusters need no order.
    note += (
        ". HAC lags need rows that are sorted by date, and these are not, so each run of "
        f"{2 * lags} consecutive dates is a cluster instead."
    )
    return replace(options, groups=periods // (2 * lags), notes=(note,))


def _by_layout(options: CovOptions, design: Regressed) -> CovOptions:
    """The clusters or lags that the data call for, where the user has given none."""
    layout = design.layout
    if layout.doubt:
        raise ValueError(
            f"{layout.doubt} The standard errors depend on it. Name the column to cluster by, as "
            "in fit(cov_kwds={'groups': 'firm'}). If the rows are independent, write "
            "fit(cov_kwds={'maxlags': 0})."
        )
    if layout.unit:
        groups = design.clusters(layout.unit)[0] if layout.units is None else layout.units
        note = f"The rows are a panel, so the standard errors are clustered by {layout.unit!r}."
        return replace(options, groups=groups, group_names=(layout.unit,), notes=(note,))
    if layout.periods is None or options.for_every_estimate:
        return options
    return _for_series(options, design, layout.periods)


def _with_enough_clusters(options: CovOptions) -> CovOptions:
    count = options.dependence.n_groups
    if count is None or count >= FEWEST_CLUSTERS:
        return options
    if count < 2:
        raise ValueError("groups has a single cluster; at least two are needed.")
    if options.for_every_estimate:
        return options
    reason = (
        f"With only {count} clusters no interval would hold its level, so none is given. Give "
        f"groups in cov_kwds that make at least {FEWEST_CLUSTERS} clusters. For a few long series, "
        "sort the rows by unit and date, and use cov_type='HAC'."
    )
    return replace(options, no_intervals=reason)


def _with_unmeasured(options: CovOptions, design: Regressed) -> CovOptions:
    """Find and name the coefficients that rest on one cluster."""
    clusters, stage = options.dependence.clusters, design.stage
    if clusters is None or len(design.exog_names) == min(design.n_deterministic, 1):
        return options
    if not (alone := clusters.unmeasured(stage) & ~stage.unmeasured).any():
        return options
    note = (
        "No clustered standard error can be had for a coefficient that one cluster alone "
        f"determines: {quoted([design.exog_names[i] for i in np.flatnonzero(alone)], 5)}."
    )
    warn(note)
    return replace(options, unmeasured=alone, notes=(*options.notes, note))


def _read_keywords(cov_type: Any, cov_kwds: Any) -> dict[str, Any]:
    allowed = _COV_KEYS[choice("cov_type", cov_type, _COV_KEYS)]
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    given = dict(cov_kwds or {})
    if strangers := [key for key in given if key not in allowed]:
        raise ValueError(
            f"Unknown cov_kwds key {quoted(strangers)}: cov_type={cov_type!r} takes "
            f"{quoted(allowed)}."
        )
    return given


def _read_scheme(given: dict[str, Any]) -> str:
    schemes = ("errors", "pairs", "cluster", "block")
    scheme = choice("scheme", given.get("scheme", "errors"), schemes)
    if given.get("groups") is not None and given.get("block_size") is not None:
        raise ValueError("Give groups or block_size, not both.")
    for key, owner in (("groups", "cluster"), ("block_size", "block")):
        if given.get(key) is not None and scheme not in (owner, "errors"):
            raise ValueError(f"{key} goes with scheme 'errors' or {owner!r}, not {scheme!r}.")
    return scheme


def _with_groups(options: CovOptions, groups: Any, design: Regressed) -> CovOptions:
    if groups is None:
        raise ValueError("Clustering needs cov_kwds={'groups': ...}: a name, Series or array.")
    groups, names = design.clusters(groups)
    if len(names) == 2 and options.scheme == "cluster":
        raise ValueError("scheme='cluster' cannot be combined with two-way groups. Use 'errors'.")
    return replace(options, groups=groups, group_names=names)


def _with_lags(options: CovOptions, maxlags: Any, design: Regressed) -> CovOptions:
    if maxlags is None:
        resid = design.stage.all_rows("cov_type='HAC'").resid[0]
        maxlags = max(_default_span(design.nobs), _lags_needed(resid))
    maxlags = integer("maxlags", maxlags, 0, design.nobs - 1)
    if not limits.at_most("maxlags", maxlags, limits.MAX_DEPENDENT_LAGS):
        return options
    design.stage.all_rows("maxlags")
    user, is_var = "Block resampling" if options.scheme else "HAC", design.dates is not None
    notes = [] if design.lags or is_var else require_neighbours(design.frame, design.names, user)
    return replace(options, maxlags=maxlags, notes=tuple(notes))


def usual_reps(variables: int) -> int:
    return 999 if variables < WIDE else FEWEST_REPS


def parse_cov(cov_type: Any, cov_kwds: Any, design: Regressed, rng: Seed) -> CovOptions:
    given = _read_keywords(cov_type, cov_kwds)
    groups, maxlags, block = (given.get(key) for key in ("groups", "maxlags", "block_size"))
    scheme = _read_scheme(given) if cov_type == "bootstrap" else None
    if groups is not None and maxlags is not None:
        raise ValueError("Give groups or maxlags, not both.")
    if cov_type in ("jackknife", "bootstrap"):
        design.stage.all_rows(f"cov_type={cov_type!r}")
    if cov_type == "jackknife" and design.absorbed:
        raise ValueError("cov_type='jackknife' cannot be combined with absorbed effects.")
    options = CovOptions(
        cov_type=cov_type,
        seed=draw_seed(rng),
        refit=flag("refit", given.get("refit", True)),
        scheme=scheme,
        reps=reps(given.get("reps", usual_reps(len(design.left)))),
        auto=cov_type in ("auto", "cluster", "HAC"),
        for_every_estimate=cov_type in _THE_PAPERS,
    ).worked_by(given.get("n_jobs"), given.get("progress"))

    if groups is not None or "cluster" in (cov_type, scheme):
        options = _with_groups(options, groups, design)
    elif block is not None or scheme == "block":
        options = _with_lags(options, block_size(block, design.nobs) - 1, design)
    elif maxlags is not None or cov_type == "HAC":
        options = _with_lags(options, maxlags, design)
    elif scheme != "pairs" and (design.absorbed or cov_type not in _THE_PAPERS):
        options = _by_layout(options, design)

    if scheme:
        options = replace(options.as_bootstrap(), scheme=scheme)
    elif cov_type != "jackknife":
        options = options.as_analytic()
    options = replace(options, cautious=options.dependence.units(design.nobs) < FEW_UNITS)
    return _with_unmeasured(_with_enough_clusters(options), design)
