"""Whole chains against the exact posterior; and proof that the comparison can fail."""

from functools import cache

import numpy as np
import pytest
from skies import chains_of, dense_twin, hard_problem

from micmac.diagnostics.summary import diagnose
from micmac.inference.gibbs.cmb import Approximation

R_GRID = np.arange(-3.1e-4, 0.2, 2e-5)
LIMIT = 4.0  # Monte Carlo standard errors, for the worst of 15 comparisons


def sample(**sampler):
    return chains_of(hard_problem(**sampler)).draws


@cache
def default_draws(correction):
    # Many draws of eta take the slopes' own Monte Carlo error out of the comparison.
    return sample(draws=700, correction=correction, eta_draws=400)


@cache
def exact(corrected):
    return posterior_about(default_draws("averaged" if corrected else "none"), corrected)


def posterior_about(draws, corrected):
    """The draws only place the importance sampler's proposal."""
    elements = draws["elements"].reshape(-1, 6)
    dense, rng = dense_twin(hard_problem()), np.random.default_rng(0)
    return dense.posterior(elements.mean(axis=0), np.cov(elements.T), R_GRID, 1200, rng, corrected)


def worst_deviation(draws, corrected=True, reference=None):
    """Three quantiles of r, and each element's mean and width, in standard errors."""
    density, mean, sd, effective = reference or exact(corrected)
    assert effective > 400
    r, elements = draws["amplitudes"], draws["elements"]
    deviations = []
    for level in 0.05, 0.5, 0.95:
        below = (r < np.interp(level, np.cumsum(density), R_GRID)).astype(float)
        ess = max(diagnose(below).ess[0], 50)
        deviations.append((below.mean() - level) / np.sqrt(level * (1 - level) / ess))
    scaled = (elements - mean) / sd
    for power, expected, variance in (1, 0, 1), (2, 1, 2):
        error = np.sqrt(variance * (1 / diagnose(scaled**power).ess.clip(50) + 1 / effective))
        deviations.extend(((scaled**power).mean(axis=(0, 1)) - expected) / error)
    return np.abs(deviations).max()


def test_the_default_settings():
    """Nothing is changed but the number of draws."""
    draws = sample(draws=700)
    assert worst_deviation(draws, reference=posterior_about(draws, True)) < LIMIT


@pytest.mark.slow
def test_accelerated_moves():
    assert worst_deviation(default_draws("averaged")) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["sampled", "averaged"])
def test_the_papers_moves(correction):
    draws = sample(draws=2000, moves="paper", correction=correction, eta_draws=400)
    assert diagnose(draws["amplitudes"]).ess.min() > 50
    assert 0.3 < draws["element_acceptance"].mean() < 0.6
    assert worst_deviation(draws) < LIMIT


@pytest.mark.slow
def test_no_correction_gives_the_biased_likelihood():
    assert worst_deviation(default_draws("none"), corrected=False) < LIMIT


@pytest.mark.slow
def test_the_comparison_fails_without_the_correction_term():
    assert worst_deviation(default_draws("none")) > LIMIT


@pytest.mark.slow
def test_the_comparison_fails_without_the_jacobian(monkeypatch):
    exact(True)
    monkeypatch.setattr(Approximation, "log_spread", 0.0)
    assert worst_deviation(sample(draws=150)) > LIMIT
