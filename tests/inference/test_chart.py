"""The chart changes how the spectra are explored, and never their posterior."""

import numpy as np
import pytest
from scipy import optimize, stats

from micmac.sampling.kernels import hamiltonian_step
from micmac.sampling.softplus import Chart

CHART = Chart(
    origin=np.array([-5.0, 0.3, 1.0]),
    metric=np.array([[0.6, 0, 0], [0.05, 0.1, 0], [-0.2, 0.1, 0.3]]),
    exponent=np.array([1, 2, 0]),
)
STARTS = CHART.origin + np.array([[-0.4, -0.3, -1], [0.5, 0.2, 1], [-9, -6, 0], [0.01, -0.01, 0]])
SHIFT = np.array([-0.7, 0.9, 0.4])


def bowl(point):
    return point @ point, 2 * point


def measured_power(mean, exponent):
    """The action of x, for a power exp(exponent x) with a flat prior and a unit Gaussian error."""

    def action(x):
        power = np.exp(exponent * x)
        value = (power - mean) ** 2 - 2 * exponent * x
        return value.sum(), 2 * exponent * ((power - mean) * power - 1)

    return action


def chart_of(mean, exponent):
    origin, sd = np.log(mean) / exponent, 1 / (mean * exponent)
    return Chart(np.array([origin]), np.array([[sd]]), np.array([exponent]))


@pytest.mark.parametrize("start", STARTS)
def test_the_opposite_shift_comes_back(start):
    end = CHART.shifted(start, SHIFT)
    assert np.all(end != start)
    np.testing.assert_allclose(CHART.shifted(end, -SHIFT), start, atol=1e-10)


@pytest.mark.parametrize("start", STARTS)
def test_the_action_holds_the_jacobian(start):
    jacobian = optimize.approx_fprime(SHIFT, lambda shift: CHART.shifted(start, shift), 1e-7)
    volume = np.linalg.det(jacobian) / np.linalg.det(CHART.metric)
    expected = bowl(CHART.shifted(start, SHIFT))[0] - 2 * np.log(volume)
    assert CHART.action(bowl, start)(SHIFT)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("start", STARTS)
def test_the_gradient_is_that_of_the_action(start):
    action = CHART.action(bowl, start)
    expected = optimize.approx_fprime(SHIFT, lambda shift: action(shift)[0], 1e-7)
    np.testing.assert_allclose(action(SHIFT)[1], expected, atol=1e-5)


@pytest.mark.parametrize("exponent", [1, 2])
def test_a_measured_power_is_a_unit_gaussian_below_the_origin(exponent):
    chart = chart_of(30, exponent)
    action = chart.action(measured_power(30, exponent), chart.origin)
    shifts = np.array([0.0, -1, -5, -15])
    values = np.array([action(np.array([shift]))[0] for shift in shifts])
    np.testing.assert_allclose(values - values[0], shifts**2, atol=1e-4)


@pytest.mark.parametrize("exponent", [1, 2])
def test_a_trajectory_leaves_exact_draws_of_a_faint_power(exponent):
    mean, rng = 1.5, np.random.default_rng(0)
    target, chart = stats.truncnorm(-mean, np.inf, loc=mean), chart_of(mean, exponent)

    def moved(start):
        action = chart.action(measured_power(mean, exponent), start)
        return chart.shifted(start, hamiltonian_step(action, 1, 2.0, 6, rng=rng)[0])

    before = target.rvs((4000, 1), random_state=rng)
    after = np.exp(exponent * np.array([moved(x) for x in np.log(before) / exponent]))
    assert np.mean(~np.isclose(after, before)) > 0.5
    assert stats.kstest(after[:, 0], target.cdf).pvalue > 1e-3
