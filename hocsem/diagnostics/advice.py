"""What to try next. Each way out says what it assumes, since none is a free retry."""

from hocsem.estimation import Estimator

_ORDERS: dict[tuple[int, ...], str] = {
    (4,): "order=4 or order=(3, 4), which assume that all the errors share is normal, with no "
    "common volatility, and which lean harder on a few extreme rows",
    (3,): "order=3, which assumes skewed errors, and that what they share is symmetric",
}
_FEWER = {
    "HOCFactor": "HOCFactor",
    "n_shocks": "a lower n_shocks",
    "n_factors": "a lower n_factors",
}


def bounded_option(estimator: Estimator, offers: tuple[str, ...]) -> str:
    """The phase estimator, in words, where it could take this one's place."""
    if estimator.bounded or estimator.pinned or "phase" not in offers or 3 not in estimator.orders:
        return ""
    others = (", order=3" if estimator.orders != (3,) else "") + (
        ", uncorrelated=False" if estimator.uncorrelated else ""
    )
    return f"method='phase'{others}, which resists them but assumes no shared volatility"


def ways_out(estimator: Estimator, offers: tuple[str, ...]) -> str:
    """Advice for a fit that is weak or has no solution, from the options its model `offers`."""
    ways = []
    if estimator.pinned:
        offers = ()
        ways.append("exclude= with a strong instrument for each equation, which must be valid")
    if "robust_conf_set" in offers and estimator.rank == 2:
        ways.append("robust_conf_set(), which the model offers too and which assumes nothing more")
    if estimator.fallback:
        ways.append(f"method={estimator.fallback!r}, which assumes nothing more")
    if bounded := bounded_option(estimator, offers):
        ways.append(f"if outliers are to blame, {bounded}")
    if "recursive" in offers:
        ways.append("recursive=[...], which assumes no feedback and lets the last error be normal")
        ways.append("exclude={...}, which assumes a valid instrument")
    if "uncorrelated" in offers and not estimator.uncorrelated:
        ways.append("uncorrelated=True, which assumes no omitted variable or measurement error")
    if estimator.rank > 1:
        ways += [
            f"{text}, which assumes that the other shocks have zero cumulants"
            for option, text in _FEWER.items()
            if option in offers
        ]
    ways.append(_ORDERS[(4,) if estimator.orders == (3,) else (3,)])
    return (
        f"Ways out: more rows; {'; '.join(ways)}. Change an assumption only if you can defend the "
        "new one: trying options until one passes gives precise, wrong tables."
    )


def misspecified(estimator: Estimator, offers: tuple[str, ...]) -> str:
    """What it means when the specification test or the diagonality test rejects."""
    shared = "skewed" if estimator.orders == (3,) else "not normal"
    allowed = ", and allowed by recursive= if there is no feedback" if "recursive" in offers else ""
    variance = (
        "an error whose variance depends on another left-hand variable (usual with variables in "
        f"levels{allowed})"
    )
    causes = ["feedback, or the wrong order" if estimator.ordered else variance]
    causes += ["a nonlinear relation", "outliers or a mass of equal values"]
    causes.append(f"an omitted variable that is {shared}")
    if estimator.bounded:
        causes.insert(0, "a volatility that the errors share, which method='refined' allows")
    if estimator.orders != (3,):
        causes.append("a volatility that the errors share")
    if estimator.uncorrelated:
        causes.append("correlated errors, which uncorrelated=False allows")
    return (
        f"The estimates are probably biased. Likely causes: {'; '.join(causes)}. Look at "
        "plot_diagnostics(), and try logs or more controls. Another order does not mend this."
    )
