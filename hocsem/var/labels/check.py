"""Did a rule that named a VAR's shock choose clearly, or by noise?"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from hocsem.checks.labelling import ADVICE, CLEAR, NOISE, could_have
from hocsem.checks.verdict import Outcome, about_each
from hocsem.core.arrays import Array
from hocsem.inputs.time.dates import show
from hocsem.var.fitted import FittedVAR
from hocsem.var.labels.rules import Events, Rule, Signs, TieBreak

# On its dates, a shock that events name must average this many standard deviations.
LEAST_EVENT = 1.0


class Finding(NamedTuple):
    """What was found, its z ratio, and whether that is clear."""

    words: str
    ratio: float
    is_clear: bool


def _sign_ratios(fitted: FittedVAR, rule: Signs) -> Array:
    """The z ratio of each shock's responses (r, cells), positive where they have the signs."""
    values = rule.values(fitted.view)[0]
    errors = rule.influence(fitted.view).errors(fitted.options.dependence)
    return np.asarray(values / errors.reshape(values.shape))


def _rivals(fitted: FittedVAR, rule: Signs) -> list[int]:
    """The shocks without a rule that could have the signs, within sampling error."""
    ratios = _sign_ratios(fitted, rule)
    possible = np.flatnonzero(could_have(ratios, np.ones(ratios.shape[1]))).tolist()
    return [i for i in possible if i not in fitted.labels.rules]


def _by_signs(fitted: FittedVAR, own: int, rule: Signs, rivals: list[int]) -> Finding:
    ratios = _sign_ratios(fitted, rule)[own]
    (step, variable), ratio = np.argwhere(rule.cells)[ratios.argmin()], float(ratios.min())
    words = (
        f"the weakest sign, of {fitted.design.names[variable]} at horizon {rule.horizons[step]}, "
        f"has z = {ratio:.1f}"
    )
    if rivals:
        rival = fitted.labels.names[rivals[0]]
        words += f", and {rival!r} could have the signs too, within sampling error"
    return Finding(words, ratio, ratio >= NOISE and not rivals)


def _by_score(fitted: FittedVAR, own: int, rule: Rule, rivals: list[int], turns: Array) -> Finding:
    """The z ratio tests the lead over the best of the `rivals`, which are signed by `turns`."""
    values, names = rule.values(fitted.view)[0], fitted.labels.names
    count, merits = values.shape[1], rule.merits(fitted.view, turns)[0]
    signed = np.diag(np.sign(merits * values.mean(axis=1)))
    leads = signed[own] - signed[rivals] if rivals else signed[[own]]
    influence = rule.influence(fitted.view).combine(np.repeat(leads, count, axis=1) / count)
    ratios = leads @ values.mean(axis=1) / influence.errors(fitted.options.dependence)[0]
    words, ratio = f"{merits[own]:.3g}", float(ratios.min())
    words += " standard deviations" if isinstance(rule, Events) else ""
    if rivals:
        rival = rivals[ratios.argmin()]
        words += f" against {merits[rival]:.3g} for {names[rival]!r}, a lead of z = {ratio:.1f}"
    if isinstance(rule, Events) and (wrong := rule.periods[values[own] <= 0]).size:
        date = show(fitted.design.times[wrong[0]])
        return Finding(f"{words}, but it has the wrong sign in {date}", ratio, False)
    if isinstance(rule, Events) and merits[own] < LEAST_EVENT:
        return Finding(f"{words}, but that is not unusually large", ratio, False)
    return Finding(words, ratio, ratio >= CLEAR)


def _judged(fitted: FittedVAR, own: int, rule: Rule) -> Finding:
    if isinstance(rule, Signs):
        return _by_signs(fitted, own, rule, _rivals(fitted, rule))
    if isinstance(rule, TieBreak):
        turns = np.sign(_sign_ratios(fitted, rule.signs).sum(axis=1))
        signs = _by_signs(fitted, own, rule.signs, [])
        score = _by_score(fitted, own, rule.score, _rivals(fitted, rule.signs), turns)
        words, ratio = f"{score.words}; {signs.words}", min(signs.ratio, score.ratio)
        return Finding(words, ratio, signs.is_clear and score.is_clear)
    others = [i for i in range(fitted.estimator.rank) if i != own]
    return _by_score(fitted, own, rule, others, np.sign(rule.values(fitted.view)[0].mean(axis=1)))


def rules_check(fitted: FittedVAR) -> Outcome:
    sentences, ratios, doubts = [], [], {}
    for own, rule in fitted.labels.rules.items():
        finding, ratio, is_clear = _judged(fitted, own, rule)
        sentences.append(f"{fitted.labels.names[own]!r}, by {rule.words}: {finding}.")
        ratios.append(ratio)
        if not is_clear:
            doubts[own] = f"Doubtful labelling of {sentences[-1]}"
    pvalue = float(stats.norm.sf(min(ratios)))
    if not doubts:
        message = " ".join(f"The rule clearly picks {sentence}" for sentence in sentences)
        return Outcome(True, message, pvalue, remark=message)
    outcome = Outcome(False, " ".join([*doubts.values(), ADVICE]), pvalue)
    return about_each(outcome, {own: f"{doubt} {ADVICE}" for own, doubt in doubts.items()})
