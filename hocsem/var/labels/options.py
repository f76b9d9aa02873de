"""Read the options of a VAR's `label` into rules."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from hocsem.errors import LabelingError
from hocsem.estimation.regressed import Regressed
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.names import spelled
from hocsem.inputs.time.calendar import Calendar, spans
from hocsem.inputs.time.dates import show
from hocsem.labels import labels as reading
from hocsem.var.labels.rules import Events, MaxShare, Proxy, Rule, Signs, TieBreak, View
from hocsem.var.outside_series import read_proxy


def proxy_rule(design: Regressed, given: Any) -> Proxy:
    name, series = read_proxy(design, given)
    count = np.isfinite(series[design.used]).sum()
    return Proxy(f"its correlation with {name} over {count} periods", series)


def _share_rule(design: Regressed, given: Any) -> Rule:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise LabelingError(
            f"max_share takes a pair (variable, horizon) for a shock, not {given!r}."
        )
    variable = reading.locate(given[0], "variable", design.names)
    steps = check.size("The horizon of max_share", given[1], 1, limits.MAX_PERIODS)
    words = f"its share of the {steps}-step forecast variance of {design.names[variable]}"
    return MaxShare(words, variable, steps)


def event_rule(design: Regressed, given: Any) -> Events:
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise LabelingError(
            f"events takes a dict such as {{'2008-09': '-'}} for a shock, not {given!r}."
        )
    calendar = Calendar(design.times, design.full_index)
    signs: dict[int, float] = {}
    places = calendar.find(given.index if isinstance(given, pd.Series) else list(given), "events")
    for (date, value), found in zip(given.items(), places, strict=True):
        sign = reading.sign(value)
        if abs(sign) != 1:
            raise LabelingError(f"The sign of an event is '+' or '-', not {value!r}.")
        if len(found) != 1:
            raise LabelingError(f"The event {date!r} covers {len(found)} periods. Name each one.")
        if found[0] < design.lags:
            raise LabelingError(
                f"The event {date!r} has no shock: the first is in "
                f"{show(design.times[design.lags])}."
            )
        if signs.setdefault(found[0], sign) != sign:
            raise LabelingError(f"The period of {date!r} is given both signs.")
    periods = np.array(sorted(signs))
    words = f"its size in {spans(design.times, periods)}"
    return Events(words, periods, np.array([signs[period] for period in periods]))


def read_horizons(horizons: Any) -> list[int]:
    given_steps = horizons if is_list_like(horizons) else []
    if not (listed := limits.listed("horizons", given_steps, limits.MAX_LISTED)):
        raise LabelingError(f"horizons must list them, as range(6) does, not {horizons!r}.")
    return sorted({check.size("A horizon", step, 0, limits.MAX_PERIODS) for step in listed})


def sign_rules(
    design: Regressed, shocks: list[str], given: Any, horizons: Any
) -> Iterator[tuple[str, Signs]]:
    if given is None:
        raise LabelingError("horizons says when impact_signs must hold; give those too.")
    steps = read_horizons(horizons)
    when = spans(pd.RangeIndex(steps[-1] + 1), np.array(steps))
    words = f"the signs of its responses at horizons {when}" if any(steps) else "its impact signs"
    for name, pattern in reading.impact_patterns(given, design.names, shocks).items():
        if (pattern == 0).any():
            raise LabelingError(
                "A sign of 0 cannot be combined with horizons. Test a zero with test_impact()."
            )
        if np.isfinite(pattern).any():
            yield str(spelled(name, design.names)), Signs(words, pattern, tuple(steps))


def scoring_rules(design: Regressed, **options: Any) -> Iterator[tuple[str, Rule]]:
    """Each name with its rule, from ``proxy``, ``max_share`` and ``events``."""
    readers = {"proxy": proxy_rule, "max_share": _share_rule, "events": event_rule}
    for option, given in options.items():
        if given is not None and not isinstance(given, Mapping):
            raise LabelingError(f"{option} must be a dict from the shock's new name to its rule.")
        for name, value in (given or {}).items():
            yield str(spelled(name, design.names)), readers[option](design, value)


def _ties(view: View, given: Any, shocks: list[str], scored: list[str]) -> dict[str, Signs]:
    """Those names in `impact_signs` that have a scoring rule too, and signs that fit several."""
    names = view.design.names
    patterns = reading.impact_patterns(given, names, shocks) if isinstance(given, Mapping) else {}
    signed = {name: own for name, own in patterns.items() if not (own == 0).any()}
    rules = {name: Signs("its impact signs", own, (0,)) for name, own in signed.items()}
    return {
        name: rule
        for name, rule in rules.items()
        if str(spelled(name, names)) in scored and np.count_nonzero(rule.picks(view)) > 1
    }


def read_rules(
    view: View, shocks: list[str], impact_signs: Any, horizons: Any, **scoring: Any
) -> tuple[list[tuple[str, Rule]], Any]:
    """Each name with its rule, and what is left of `impact_signs`.

    Where a name has both signs and a scoring rule, the score chooses among the shocks that have
    those signs.
    """
    design, scores = view.design, list(scoring_rules(view.design, **scoring))
    scored = [name for name, _ in scores]
    if horizons is not None:
        signs, impact_signs = dict(sign_rules(design, shocks, impact_signs, horizons)), None
    elif ties := _ties(view, impact_signs, shocks, scored):
        signs = {str(spelled(name, design.names)): rule for name, rule in ties.items()}
        impact_signs = {k: own for k, own in impact_signs.items() if k not in ties} or None
    else:
        signs = {}
    rules = [
        (name, TieBreak.of(signs[name], own) if name in signs else own) for name, own in scores
    ]
    return [*rules, *((k, own) for k, own in signs.items() if k not in scored)], impact_signs
