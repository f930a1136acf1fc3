import healpy as hp
import numpy as np
import pytest
from dense import synthesis_matrix
from scipy import linalg

from micmac.sphere import coupling
from micmac.sphere.legendre import legendre_table
from micmac.sphere.regrid import average_stokes, resample, rotate
from micmac.sphere.transforms import Harmonics, Isotropic

SIZES = [(2, 2, 5), (4, 2, 8), (4, 5, 11), (8, 3, 16)]


@pytest.mark.parametrize("size", SIZES)
def test_synthesis_and_adjoint_are_healpys_matrix_and_its_transpose(size):
    harmonics, y, rng = Harmonics(*size), synthesis_matrix(*size), np.random.default_rng(0)
    a, maps = rng.normal(size=(2, harmonics.n_modes)), rng.normal(size=(2, harmonics.npix))
    np.testing.assert_allclose(harmonics.synthesis(a).ravel(), y @ a.ravel(), atol=1e-11)
    np.testing.assert_allclose(harmonics.adjoint(maps).ravel(), y.T @ maps.ravel(), atol=1e-11)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("seen", [slice(None), slice(0, 20), slice(-30, None)])
@pytest.mark.parametrize("table_bytes", [0, 2**30])
def test_coupling_is_the_dense_product(size, seen, table_bytes, monkeypatch):
    monkeypatch.setattr(coupling, "MAX_TABLE_BYTES", table_bytes)
    harmonics, y, rng = Harmonics(*size), synthesis_matrix(*size), np.random.default_rng(1)
    weight = np.zeros(harmonics.npix)
    weight[seen] = rng.random(harmonics.npix)[seen]
    a = rng.normal(size=(2, harmonics.n_modes))
    exact = y.T @ (np.tile(weight, 2) * (y @ a.ravel()))
    couple = coupling.fast_coupling(harmonics, weight)
    assert (couple(a).ravel() - exact).std() < 5e-7 * exact.std()
    assert couple.power(a) == pytest.approx(a.ravel() @ exact, rel=1e-6)


@pytest.mark.parametrize("size", [(32, 2, 95), *((64, 30, lmax) for lmax in range(123, 129))])
@pytest.mark.parametrize("north_of", [-1.0, 0.3, 0.9])
def test_coupling_where_polar_rings_are_skipped_and_runs_end_anywhere(size, north_of):
    harmonics, rng = Harmonics(*size), np.random.default_rng(6)
    height = hp.pix2vec(harmonics.nside, np.arange(harmonics.npix))[2]
    weight = rng.random(harmonics.npix) * (height > north_of)
    a = rng.normal(size=(2, harmonics.n_modes))
    assert legendre_table(harmonics, tuple(range(4 * harmonics.nside - 1))).polar.any()
    exact = coupling.ExactCoupling(harmonics, weight)(a)
    error = coupling.fast_coupling(harmonics, weight)(a) - exact
    assert error.std() < coupling.SINGLE_PRECISION * exact.std()


def test_isotropic_operators_are_their_dense_matrices():
    harmonics, rng = Harmonics(2, 2, 4), np.random.default_rng(2)
    roots = rng.normal(size=(3, 2, 2))
    operator = Isotropic(roots @ roots.mT, harmonics.multiplicity)
    blocks = np.repeat(operator.blocks, harmonics.multiplicity, axis=0)
    dense = np.block([[np.diag(blocks[:, i, j]) for j in (0, 1)] for i in (0, 1)])
    a = rng.normal(size=(2, harmonics.n_modes))
    np.testing.assert_allclose(operator.added_to(np.ones_like(dense)), dense + 1)
    np.testing.assert_allclose(
        (operator.function(np.sqrt) @ a).ravel(), linalg.sqrtm(dense) @ a.ravel()
    )
    assert operator.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])
    with pytest.raises(ValueError, match="other multipoles"):
        operator @ a[:, 1:]


def test_averaging_keeps_a_smooth_field_even_at_the_poles():
    a = np.random.default_rng(4).normal(size=(2, 5))
    averaged = average_stokes(Harmonics(64, 2, 2).synthesis(a), 16)
    direct = Harmonics(16, 2, 2).synthesis(a)
    assert np.abs(averaged - direct).max() < 0.02 * direct.std()


def test_labels_are_never_blended():
    labels = np.random.default_rng(5).integers(0, 5, 48) * 10.0
    fine = resample(labels, 8)
    fine[::97] = 77
    np.testing.assert_array_equal(resample(fine, 2, labels=True), labels)
    assert set(rotate(fine, "G", "C", labels=True)) <= set(fine)
