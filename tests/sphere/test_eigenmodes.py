"""The eigenmodes of a cut sky, against the dense covariance of its pixels."""

import healpy as hp
import numpy as np
import pytest
from dense import per_mode, synthesis_matrix
from skies import toy_theory

from micmac.sphere.eigenmodes import basis_at, eigenmodes, mode_windows, project

NSIDE, LMAX = 8, 23
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK, HITS, THEORY = np.abs(Z + 0.2 * X) > 0.35, (2 + X) / 3, toy_theory(LMAX * 3)
NOISE = np.radians(3 / 60) ** 2 / hp.nside2pixarea(NSIDE)


@pytest.fixture(scope="module")
def modes():
    return eigenmodes(MASK, HITS, THEORY.scalar, 12.5)


@pytest.fixture(scope="module")
def patterns(modes):
    """The rows that take the pixels' Q and U to each B-like mode."""
    basis = basis_at(NSIDE)
    rows = [(MASK * basis.synthesis(mode)).ravel() for mode in modes.coefficients]
    return np.array(rows) / basis.pixel_density


def covariance(spectra):
    synthesis = synthesis_matrix(NSIDE, 2, LMAX)
    return synthesis * per_mode(spectra, 2, LMAX) @ synthesis.T


def test_the_e_like_modes_are_the_b_like_ones_turned(modes, patterns):
    q, u = maps = np.random.default_rng(0).normal(size=(2, len(Z)))
    e_like, b_like = project(modes, MASK, maps)
    np.testing.assert_allclose(b_like, patterns @ maps.ravel(), atol=1e-10)
    np.testing.assert_allclose(np.abs(e_like), np.abs(patterns @ np.ravel([-u, q])), atol=1e-10)


def test_their_windows_are_exact(modes, patterns):
    windows, by_pixel = mode_windows(modes.coefficients, 1.0 * MASK)
    spectra = THEORY.total(0.01)[:, : LMAX + 1]
    expected = np.diag(patterns @ covariance(spectra) @ patterns.T).mean()
    assert (windows * spectra).sum() == pytest.approx(expected, rel=1e-8)
    of_noise = (patterns**2 @ np.tile(1 / HITS, 2)).mean() / hp.nside2pixarea(NSIDE)
    assert by_pixel @ (1 / HITS) == pytest.approx(of_noise, rel=1e-8)


@pytest.mark.parametrize("r", [0, 0.01])
def test_they_keep_what_the_pixels_know_of_the_lowest_multipoles(patterns, r):
    total = covariance(THEORY.total(r)) + np.diag(np.tile(NOISE / HITS, 2))
    slope = covariance(THEORY.tensor * np.c_[[0, 1]] * (np.arange(3 * LMAX + 1) <= 8))

    def information(rows):
        ratio = np.linalg.solve(rows @ total @ rows.T, rows @ slope @ rows.T)
        return np.trace(ratio @ ratio)

    assert 0.9 < information(patterns) / information(np.eye(len(total))[np.tile(MASK, 2)]) <= 1
