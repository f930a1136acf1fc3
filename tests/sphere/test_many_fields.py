"""The transforms of a stack, the mixing of multipoles by a window, and the edge's taper."""

import ducc0
import healpy as hp
import numpy as np
import pytest
from dense import per_mode, synthesis_matrix

from micmac.sphere.edges import margin, tapered
from micmac.sphere.pseudo import apodised, mixing_kernel, pseudo_spectra
from micmac.sphere.regrid import rotate_modes
from micmac.sphere.stacked import ExactTransform, TabledTransform, fast_transform
from micmac.sphere.transforms import Harmonics


@pytest.mark.parametrize(("lmin", "lmax"), [(2, 11), (3, 6)])
@pytest.mark.parametrize(("south", "north"), [(-1, 1), (-0.8, -0.1), (0.5, 1)])
@pytest.mark.parametrize("count", [4, 7, 19])  # m and -m share a tile, have one each, or both
def test_both_transforms_are_healpys_on_the_observed_sky(lmin, lmax, south, north, count):
    harmonics, rng, z = (
        Harmonics(4, lmin, lmax),
        np.random.default_rng(0),
        hp.pix2vec(4, range(192))[2],
    )
    observed = (z > south) & (z < north)
    y = synthesis_matrix(4, lmin, lmax).reshape(2, 192, 2, -1) * observed[:, None, None]
    coefficients, maps = (rng.normal(size=(n, count, 2)) for n in (harmonics.n_modes, 192))
    tabled = fast_transform(harmonics, observed)
    assert isinstance(tabled, TabledTransform)
    for transform in tabled, ExactTransform(harmonics):
        ours = transform.synthesis(coefficients.reshape(-1, 2 * count).T)
        expected = np.einsum("spem,mfe->pfs", y, coefficients) @ [1, 1j]
        np.testing.assert_allclose(ours * observed[:, None], expected, atol=2e-5)
        ours = transform.adjoint((maps @ [1, 1j] * observed[:, None]).astype(ours.dtype))
        expected = np.einsum("spem,pfs->mfe", y, maps).reshape(-1, 2 * count).T
        np.testing.assert_allclose(ours, expected, atol=2e-5)


def test_the_mixing_kernel_gives_the_expected_pseudo_spectrum():
    x, _, z = hp.pix2vec(8, range(768))
    window, spectrum = np.exp(2 * z + x), np.arange(13.0).clip(2) ** -2.5 * (np.arange(13) > 1)
    y = synthesis_matrix(8, 2, 12)
    coupling = (y.T * np.tile(window, 2)) @ y * hp.nside2pixarea(8)
    harmonics = Harmonics(8, 2, 12)
    variance = (coupling**2 @ per_mode(np.array([spectrum] * 2), 2, 12)).reshape(2, -1).mean(axis=0)
    expected = harmonics.sum_over_m(variance) / harmonics.multiplicity / np.mean(window**2)
    np.testing.assert_allclose((mixing_kernel(window, 12) @ spectrum)[2:], expected, rtol=0.02)


def test_the_mixing_kernels_are_those_of_ducc0():
    x, _, z = hp.pix2vec(8, range(768))
    window, lmax = np.exp(2 * z + x), 20
    power = hp.anafast(window, lmax=lmax, iter=0) / np.mean(window**2)
    theirs = ducc0.misc.experimental.coupling_matrix_rect(
        np.array([power, power]), (0, 4), np.zeros((3, lmax + 1, lmax + 1))
    )
    scalar, same, other = theirs * (2 * np.arange(lmax + 1) + 1)
    for of, expected in {"scalar": scalar, "EE+BB": same + other, "EE-BB": same - other}.items():
        np.testing.assert_allclose(mixing_kernel(window, lmax, of), expected, atol=1e-12)


def test_a_window_is_zero_outside_and_falls_towards_the_edge():
    z = hp.pix2vec(64, range(49152))[2]
    window = apodised(z > 0)
    assert (
        not window[z <= 0].any() and window[z > 0.5].min() > 0.95 and window[z < 0.03].max() < 0.2
    )


def test_the_taper_ends_before_the_interior_begins():
    z = hp.pix2vec(64, range(49152))[2]
    maps, interior = tapered(np.where(z > 0, 1.0, np.nan)[None], 32)
    latitude = np.arcsin(hp.pix2vec(32, range(12288))[2])
    assert (
        interior[latitude > margin(32) + 0.02].all()
        and not interior[latitude < margin(32) - 0.04].any()
    )
    assert not maps[0, z <= 0].any() and np.all(maps[0, hp.ud_grade(1.0 * interior, 64) > 0] == 1)
    by_ring = [maps[0, np.isclose(z, height)].mean() for height in np.unique(z[z < 0.2])]
    assert np.diff(by_ring).min() >= 0 and np.diff(by_ring).max() < 0.2


def test_a_small_hole_is_filled_and_is_no_edge():
    maps = np.full((1, 12288), 3.0)
    maps[0, [5, 4000, 9000]] = np.nan
    filled, interior = tapered(maps, 8)
    assert interior.all() and np.all(filled == 3)


def test_rotated_modes_are_healpys_rotated_maps():
    harmonics = Harmonics(16, 2, 6)
    modes = np.random.default_rng(0).normal(size=(2, harmonics.n_modes))
    maps = np.pad(harmonics.synthesis(modes), [(1, 0), (0, 0)])
    expected = hp.Rotator(coord="GC").rotate_map_alms(maps, use_pixel_weights=False, lmax=16)[1:]
    np.testing.assert_allclose(
        harmonics.synthesis(rotate_modes(harmonics, modes, "G", "C")), expected, atol=1e-3
    )


def test_a_window_leaks_e_modes_into_b():
    x, _, z = hp.pix2vec(8, range(768))
    window, harmonics = np.exp(2 * z + x), Harmonics(8, 2, 12)
    spectra = np.outer([1, 0.01], np.arange(13.0).clip(2) ** -2.5 * (np.arange(13) > 1))
    y = synthesis_matrix(8, 2, 12)
    coupling = (y.T * np.tile(window, 2)) @ y * hp.nside2pixarea(8)
    variance = (coupling**2 @ per_mode(spectra, 2, 12)).reshape(2, -1)
    expected = harmonics.sum_over_m(variance) / harmonics.multiplicity / np.mean(window**2)
    np.testing.assert_allclose(pseudo_spectra(window, spectra.T)[2:].T, expected, rtol=0.02)


def test_the_scalar_kernel_spreads_a_monopole_as_the_window_is_spread():
    window = np.exp(2 * hp.pix2vec(64, range(49152))[2])
    expected = hp.anafast(window, lmax=4) / (4 * np.pi * np.mean(window**2))
    np.testing.assert_allclose(mixing_kernel(window, 12, "scalar")[:5, 0], expected, rtol=0.03)
