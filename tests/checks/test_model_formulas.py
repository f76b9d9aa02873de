"""Each test of the model's assumptions equals its definition."""

import itertools
import math

import numpy as np
import pytest

from hocsem import HOCSystem
from tests import dense
from tests.dense import DEPENDENCE, GROUPS, N, Sample, any_dependence, assert_test, lopsided, normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TWO, THREE = Sample.of(lopsided, lopsided), Sample.of(lopsided, lopsided, lopsided)


def fit(sample, kind="rows", **options):
    return HOCSystem(*sample.data).fit(checks=False, **DEPENDENCE[kind], **options)


def at_estimate(sample, result, function, forms):
    """Moments of the errors, whose influence counts that of the slopes but not of the scales.

    The slopes' own influence is held to numerical derivatives in tests/estimation.
    """
    values, influence = sample.moments(function, forms)
    rows, slopes = result.structural, result.influence()
    scales, errors = np.diag(forms), forms @ sample.resid()
    for i, j in itertools.permutations(range(len(forms)), 2):
        move = np.zeros_like(forms)
        move[i, j] = -scales[i]
        shares = move @ np.linalg.inv(forms) * (1 - np.eye(len(forms))) @ errors
        response = dense.jacobian(lambda t, d=shares: function(errors + t * d, sample.equal), [0])
        influence += response * slopes[rows.index[i], rows.columns[j]].to_numpy()
    return values, influence


def at_modulus(sample, rows, level):
    """Scale the errors as if normal, up to 8 times, until a step changes none by over 5%."""
    forms = sample.standardised(rows) * math.sqrt(-2 * math.log(level))
    for _ in range(8):
        modulus = np.abs(np.exp(1j * forms @ sample.resid()).mean(axis=1, keepdims=True))
        step = np.sqrt(math.log(level) / np.log(modulus))
        forms = forms * step
        if np.abs(step - 1).max() <= 0.05:
            break
    return forms


def shrunk(values, influence, kind):
    """The statistic, divided by one plus the mean of two over the effective number of rows."""
    sums, overlap = influence, 1
    if kind == "clusters":
        sums = influence @ (GROUPS[:, None] == np.unique(GROUPS))
    if kind == "lags":
        sums, overlap = np.array([np.convolve(row, np.ones(3)) for row in influence]), 3
    effective = (sums**2).sum(axis=1) ** 2 / (sums**4).sum(axis=1) / overlap
    statistic = dense.about_zero(values, dense.covariance(influence, kind), kind)
    return statistic / (1 + np.mean(2 / effective)), len(values)


@pytest.mark.parametrize(
    ("sample", "options", "parts", "kind"),
    [
        *((TWO, {}, [np.real], kind) for kind in DEPENDENCE),
        (THREE, {}, [np.real], "rows"),
        (TWO, {"order": 4}, [np.imag], "rows"),
        (TWO, {"order": (3, 4)}, [np.real, np.imag], "rows"),
        (TWO, {"method": "likelihood", "uncorrelated": True}, [np.real], "rows"),
    ],
)
def test_the_mean_and_even_specification_tests(sample, options, parts, kind):
    def moments(errors, w):
        waves = np.exp(1j * errors)
        z = errors * w @ waves.T / (waves @ w) - 1j * dense.cumulant(errors, w, 2)
        return np.concatenate([part(z[~np.eye(len(z), dtype=bool)]) for part in parts])

    result = fit(sample, kind, **options)
    found = at_estimate(sample, result, moments, at_modulus(sample, result.structural, 0.6))
    assert_test(result.test_specification(), *shrunk(*found, kind))


@pytest.mark.parametrize(("sample", "kind"), [(TWO, "clusters"), (THREE, "rows")])
def test_the_phase_specification_test(sample, kind):
    def gaps(errors, w):
        pairs = itertools.combinations(np.exp(1j * errors), 2)
        return np.angle([a * c @ w / (a @ w) / (c @ w) for a, b in pairs for c in (b, b.conj())])

    result = fit(sample, kind, method="phase")
    found = at_estimate(sample, result, gaps, at_modulus(sample, result.structural, 0.45))
    assert_test(result.test_specification(), *shrunk(*found, kind))


@pytest.mark.parametrize(
    ("sample", "orders", "kind"),
    [*((THREE, (3,), kind) for kind in DEPENDENCE), (TWO, (4,), "rows"), (THREE, (3, 4), "rows")],
)
def test_the_diagonality_test(sample, orders, kind):
    result, size = fit(sample, kind, order=orders), len(sample.y)
    forms, wanted = sample.standardised(result.structural), dense.entries(size, orders)
    values, influence = sample.moments(dense.cumulants(wanted), forms)

    def model(parameters):
        mixing, own = np.split(parameters.reshape(-1, size), [size])
        return np.array([mixing[list(e)].prod(axis=0) @ own[orders.index(len(e))] for e in wanted])

    own = [values[wanted.index((i,) * h)] for h in orders for i in range(size)]
    slopes = dense.jacobian(model, np.append(np.eye(size), own))
    expected = dense.distance(values, dense.covariance(influence, kind), slopes, kind)
    assert_test(result.test_diagonality(), *expected)


@any_dependence
@pytest.mark.parametrize("method", ["asymptotic", "paper"])
def test_overidentification_in_wald_form_and_in_the_papers(method, kind):
    result = fit(TWO, kind)
    near = result.structural.to_numpy()
    # The paper takes the residuals as data.
    sample = Sample(TWO.resid().T, np.empty((N, 0))) if method == "paper" else TWO

    def association(w):
        rows = dense.two_equations(sample, near, w)
        cov = dense.cumulant(rows @ sample.resid(w), w, 2)
        return cov[0, 1] / np.sqrt(np.diag(rows @ rows.T if method == "paper" else cov).prod())

    dense.assert_wald(result.test_overid(method=method), *sample.linearised(association), kind)


def test_overidentification_in_wald_form_with_three_equations():
    def correlations(errors, w):
        cov = dense.cumulant(errors, w, 2)
        return (cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))))[np.triu_indices(3, 1)]

    result = fit(THREE, "clusters")
    found = at_estimate(THREE, result, correlations, result.structural.to_numpy())
    dense.assert_wald(result.test_overid(method="asymptotic"), *found, "clusters")


@pytest.mark.parametrize(
    ("size", "orders", "kind"), [(2, (3,), "clusters"), (3, (3,), "rows"), (2, (3, 4), "lags")]
)
def test_overidentification_in_score_form(size, orders, kind):
    sample = Sample.of(*[lopsided] * (size - 1), normal)
    result = fit(sample, kind, order=orders, uncorrelated=True)
    forms = sample.standardised(result.structural)
    own = {h: dense.cumulant(forms @ sample.resid(), sample.equal, h) for h in orders}

    def left_over(errors, w):
        """Each covariance, less the shares of each other that the two errors' cumulants show."""
        shares = np.zeros((size, size))
        for i in range(size):
            seen = [dense.cumulant(errors, w, h)[(i,) * (h - 1)] for h in orders]
            slopes = np.array([own[h][(i,) * h] for h in orders])
            weights = slopes / [math.factorial(h - 1) for h in orders]
            shares[i] = weights @ seen / (weights @ slopes)
        return (dense.cumulant(errors, w, 2) - shares - shares.T)[np.triu_indices(size, 1)]

    values, influence = sample.moments(left_over, forms)
    test = result.test_overid(method="asymptotic")
    assert "score test" in test.note
    assert_test(
        test, dense.about_zero(values, dense.covariance(influence, kind), kind), len(values)
    )


@any_dependence
def test_the_labellings_zeros(kind):
    sample = Sample.of(lopsided, lopsided, mixing=np.array([[1, 0], [0.6, 1]]))
    result = fit(sample, kind).label(causal_order=["a", "b"])
    near = result.structural.to_numpy()
    feedback = sample.linearised(lambda w: dense.two_equations(sample, near, w)[0, 1])
    dense.assert_wald(result.test_labeling(method="asymptotic"), *feedback, kind)
