"""Y^T w Y, the mode coupling of a weight map: where the sampler spends its time."""

import ducc0
import numpy as np
from scipy import fft

from micmac.arrays import Array
from micmac.sphere.harmonics import Harmonics
from micmac.sphere.legendre import LANES, legendre_table, table_bytes
from micmac.sphere.ring_sums import from_rings, to_rings
from micmac.sphere.solver import Operator

MAX_TABLE_BYTES = 2**30


def exact_coupling(harmonics: Harmonics, weight: Array) -> Operator:
    """Y^T w Y as two double-precision transforms; `weight` has shape (npix,)."""
    return lambda coefficients: harmonics.adjoint(weight * harmonics.synthesis(coefficients))


def _mirrored_rings(harmonics: Harmonics, weight: Array) -> Array:
    """Rings with weight and their mirror images, with repeats to fill whole SIMD registers."""
    seen = np.add.reduceat(weight, harmonics.rings["ringstart"].astype(int)) > 0
    north = np.flatnonzero((seen | seen[::-1])[: 2 * harmonics.nside])
    north = np.pad(north, (-len(north) % LANES, 0), mode="edge")
    return np.concatenate([north, len(seen) - 1 - north[::-1]])


def fast_coupling(harmonics: Harmonics, weight: Array) -> Operator:
    """Y^T w Y to single precision, without visiting the pixels.

    Along a ring, w couples m to m' through its Fourier mode m - m' alone. So w can be replaced,
    exactly, by its modes up to 2 lmax on a regular grid of more than 4 lmax points, and all rings
    share one FFT length. Rings with no weight, north or south, are skipped.
    """
    lmax = harmonics.lmax
    rings = _mirrored_rings(harmonics, weight)
    if table_bytes(harmonics, len(rings)) > MAX_TABLE_BYTES:
        return exact_coupling(harmonics, weight)
    table = legendre_table(harmonics, tuple(rings.tolist()))
    geometry = {key: harmonics.rings[key][rings] for key in ("nphi", "phi0", "ringstart")}
    modes = ducc0.sht.map2leg(map=weight[None], mmax=2 * lmax, **geometry)[0]
    modes[1:][np.diff(rings) == 0] = 0
    n_phi = ducc0.fft.good_size(4 * lmax + 1)
    regular = np.repeat(fft.irfft(modes.T, n_phi, axis=0).astype(np.float32), 2, axis=1)
    parts = np.empty_like(regular)
    grid = parts.view(np.complex64)

    def couple(coefficients: Array) -> Array:
        grid[lmax + 1 : -lmax] = 0
        to_rings(table, np.ascontiguousarray(coefficients), grid)
        ducc0.fft.c2c(grid, axes=(0,), forward=False, out=grid)
        np.multiply(parts, regular, out=parts)
        ducc0.fft.c2c(grid, axes=(0,), forward=True, out=grid)
        image = np.empty((2, harmonics.n_modes))
        from_rings(table, grid, image)
        return image

    return couple


def dense_coupling(harmonics: Harmonics, weight: Array) -> Array:
    """Y^T w Y as a matrix on the flattened coefficients; for a few hundred modes."""
    couple = fast_coupling(harmonics, weight)
    units = np.eye(2 * harmonics.n_modes)
    matrix = np.array([couple(unit.reshape(2, -1)).ravel() for unit in units])
    return (matrix + matrix.T) / 2
