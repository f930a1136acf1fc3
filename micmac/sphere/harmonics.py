"""Real E/B coefficients, the synthesis Y to Q/U pixels, and its exact adjoint."""

from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from micmac.arrays import Array


@dataclass(frozen=True)
class Harmonics:
    """The real, orthonormal E and B modes with lmin <= ell <= lmax on a RING grid.

    Coefficients have shape (2, n_modes): E then B, sorted by ell, and within one ell as
    m = 0, Re m = 1, Im m = 1, Re m = 2, ... Each has variance C_ell.
    """

    nside: int
    lmin: int
    lmax: int

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    @property
    def pixel_density(self) -> float:
        """Pixels per steradian, k. On the full sky, Y^T Y is close to k."""
        return self.npix / (4 * np.pi)

    @property
    def n_modes(self) -> int:
        return (self.lmax + 1) ** 2 - self.lmin**2

    @cached_property
    def ells(self) -> Array:
        return np.arange(self.lmin, self.lmax + 1)

    @cached_property
    def multiplicity(self) -> Array:
        """2 ell + 1, shape (n_ell,)."""
        return 2 * self.ells + 1

    @cached_property
    def rings(self) -> dict[str, Array]:
        """theta, phi0, nphi and ringstart of each ring, as ducc0 takes them."""
        return dict(ducc0.healpix.Healpix_Base(self.nside, "RING").sht_info())

    @cached_property
    def _packing(self) -> tuple[Array, Array]:
        """Where each mode sits in healpy's a_lm viewed as reals, and its factor there."""
        ell = np.repeat(self.ells, self.multiplicity)
        within = np.arange(self.n_modes) - (ell**2 - self.lmin**2)
        m = (within + 1) // 2
        imaginary = (m > 0) & (within % 2 == 0)
        position = 2 * (m * (2 * self.lmax + 1 - m) // 2 + ell) + imaginary
        return position, np.where(m == 0, 1.0, np.sqrt(0.5))

    def synthesis(self, coefficients: Array) -> Array:
        """Y: coefficients (2, n_modes) to Q and U (2, npix)."""
        position, factor = self._packing
        alm = np.zeros((2, (self.lmax + 1) * (self.lmax + 2)))
        for packed, field in zip(alm, coefficients, strict=True):
            packed[position] = field * factor
        return ducc0.sht.synthesis(alm=alm.view(complex), lmax=self.lmax, spin=2, **self.rings)

    def adjoint(self, maps: Array) -> Array:
        """Y^T: Q and U (2, npix) to coefficients (2, n_modes). The transpose, not the inverse."""
        position, factor = self._packing
        alm = ducc0.sht.adjoint_synthesis(map=maps, lmax=self.lmax, spin=2, **self.rings)
        return alm.view(float).take(position, axis=1) / factor

    def analysis(self, maps: Array, iterations: int = 3) -> Array:
        """Coefficients that fit full-sky maps, by Jacobi iteration; good to lmax = 2 nside."""
        coefficients = self.adjoint(maps) / self.pixel_density
        for _ in range(iterations):
            coefficients += self.adjoint(maps - self.synthesis(coefficients)) / self.pixel_density
        return coefficients

    def sum_over_m(self, values: Array) -> Array:
        """Sum the last axis, of length n_modes, within each ell."""
        return np.add.reduceat(values, self.ells**2 - self.lmin**2, axis=-1)

    def scatter(self, coefficients: Array) -> Array:
        """The paper's sigma_ell, the sum over m of a a^T; shape (n_ell, 2, 2)."""
        return np.moveaxis(self.sum_over_m(coefficients[:, None] * coefficients), -1, 0)
