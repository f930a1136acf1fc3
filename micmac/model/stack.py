"""The stack: the CMB, and a Gaussian field for each channel's noise above its white level.

    d = F s + Y a + sigma Y (sqrt(excess / k) x) + white noise,      x ~ N(0, 1)

Here sigma is each pixel's white rms and k the pixel density. The stack's coefficients have shape
(2 n_fields, n_modes): the CMB's E and B, then each channel's. Its maps have shape (npix, n_fields),
as Q + iU. The foregrounds s drop out through P, the projector off their columns F.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from micmac.arrays import Array
from micmac.model.observation import Observation
from micmac.model.separation import Cells
from micmac.sphere.stacked import Transform
from micmac.sphere.transforms import Harmonics


@dataclass(frozen=True)
class NoiseFields:
    """What the stack needs of an observation whose noise is not white."""

    harmonics: Harmonics
    excess: Array  # (n_channels, n_ell), at the harmonics' multipoles
    data: Array  # maps of the stack: nothing for the CMB, then d / sigma

    @cached_property
    def are_red(self) -> bool:
        """Whether they are strong on large scales, as 1/f noise is and a beam's excess is not."""
        share = self.excess / (1 + self.excess)
        return bool(np.average(share, axis=1, weights=self.harmonics.ells**-1.5).max() > 0.2)

    @cached_property
    def strength(self) -> Array:
        """(n_fields, n_ell): the factor on each field's coefficients before Y."""
        noise = np.sqrt(self.excess / self.harmonics.pixel_density)
        return np.vstack([np.ones(len(self.harmonics.ells)), noise])

    @cached_property
    def scale(self) -> Array:
        """The same for each coefficient, in the transforms' layout: (n_modes, 2 n_fields)."""
        by_ell = np.repeat(self.strength.T, 2, axis=1).astype(np.float32)
        return np.repeat(by_ell, self.harmonics.multiplicity, axis=0)


def noise_fields(observation: Observation, excess: Array, harmonics: Harmonics) -> NoiseFields:
    q, u = (observation.maps / np.sqrt(observation.variance)[:, None]).transpose(1, 2, 0)
    data = np.ascontiguousarray(np.pad(q + 1j * u, [(0, 0), (1, 0)]))
    return NoiseFields(harmonics, excess[:, harmonics.ells], data)


class Residual(NamedTuple):
    """What is left of the data once the stack is taken off, in units of the white noise."""

    maps: Array  # (npix, n_fields): its pull on the CMB, then P (d - fields) in each channel
    foregrounds: Array  # (npix, n_foregrounds): what P took out, in an orthonormal basis

    @property
    def chi2(self) -> float:
        return float(np.square(self.maps[:, 1:].view(self.maps.real.dtype)).sum(dtype=float))


@dataclass(frozen=True)
class Stack:
    """The stack's effect on the data, at one value of B."""

    noise: NoiseFields
    cells: Cells
    columns: Array  # F, (n_cells, n_channels, n_foregrounds)
    transform: Transform

    @cached_property
    def _whitening(self) -> Array:
        return np.sqrt(self.cells.inverse_noise)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """Q and R^-1, where Q R is the whitened F."""
        basis, triangle = np.linalg.qr(self._whitening[..., None] * self.columns)
        return basis, np.linalg.inv(triangle)

    @cached_property
    def _projector(self) -> tuple[Array, ...]:
        cells = self.cells
        return cells.cell, np.sqrt(cells.hits), self._whitening, self._factors[0].mT.copy()

    def project(self, maps: Array) -> Residual:
        """From maps of the fields, which it overwrites, to P times their sum in each channel."""
        along = np.zeros((len(maps), self.columns.shape[-1]), maps.dtype)
        real, channels = maps.real.dtype, (0,) * (maps.shape[1] - 1)
        cell, *weights = self._projector
        root_hits, whitening, basis = (values.astype(real) for values in weights)
        _project(maps.view(real), along.view(real), cell, root_hits, whitening, basis, channels)
        return Residual(maps, along)

    @cached_property
    def _data(self) -> Residual:
        maps, foregrounds = self.project(self.noise.data.copy())
        return Residual(maps.astype(np.result_type(self.transform.dtype, 1j)), foregrounds)

    def packed(self, coefficients: Array) -> Array:
        """In the transform's layout and precision."""
        return np.ascontiguousarray(coefficients.T, self.transform.dtype)

    def synthesis(self, packed: Array) -> Array:
        return self.transform.synthesis(packed * self.noise.scale)

    def adjoint(self, maps: Array) -> Array:
        """It overwrites `maps`, and the result is packed."""
        packed = self.transform.adjoint(maps)
        packed *= self.noise.scale
        return packed

    def residual(self, coefficients: Array) -> Residual:
        maps, foregrounds = self.project(self.synthesis(self.packed(coefficients)))
        np.subtract(self._data.maps, maps, out=maps)
        return Residual(maps, self._data.foregrounds - foregrounds)

    def coupling(self, packed: Array) -> Array:
        """Y^T G^T P G Y, where G takes the fields to the channels."""
        return self.adjoint(self.project(self.synthesis(packed)).maps)

    @cached_property
    def mean_weight(self) -> Array:
        """G^T P G, (n_fields, n_fields), averaged over the observed sky."""
        basis, weight = self._factors[0], self.cells.n_pixels / self.cells.n_pixels.sum()
        hits = self.cells.total(self.cells.hits) / self.cells.n_pixels
        cmb = np.sqrt(hits)[:, None, None] * self._whitening[..., None]
        identity = np.broadcast_to(np.eye(basis.shape[1]), (len(basis), *2 * basis.shape[1:2]))
        vectors = np.concatenate([cmb, identity], axis=-1)
        vectors = (vectors - basis @ (basis.mT @ vectors)) * np.sqrt(weight)[:, None, None]
        return np.tensordot(vectors, vectors, ((0, 1), (0, 1)))

    def mean_coupling(self) -> Array:
        """The coupling at each multipole, (n_ell, n_fields, n_fields), for that on a full sky."""
        strength = self.noise.strength.T * np.sqrt(self.noise.harmonics.pixel_density)
        return strength[:, :, None] * self.mean_weight * strength[:, None]

    def gradient(self, residual: Residual) -> Array:
        """Of the residual's chi-square in F, with the fields held; shaped like `columns`."""
        left = residual.maps[:, 1:]
        products = [
            self.cells.total((left * s.conj()[:, None]).real) for s in residual.foregrounds.T
        ]
        return -2 * self._whitening[..., None] * np.stack(products, axis=-1) @ self._factors[1].mT

    def leak(
        self, residual: Residual, column: int, change: Array, inside: Array
    ) -> tuple[Array, float]:
        """How the pull on the fields falls, and the root of the chi-square that is added.

        Both are for each unit of `change` (n_channels,) to a column of F in the cells `inside`.
        """
        cell, root_hits = self._projector[:2]
        basis, unmixing = self._factors[0], self._factors[1][:, column]
        whitened = self._whitening * change * inside[:, None]
        across = whitened - (basis @ (basis.mT @ whitened[..., None]))[..., 0]
        leaked = across[cell] * (unmixing[cell] * residual.foregrounds).sum(axis=1, keepdims=True)
        refit = (whitened[cell] * residual.maps[:, 1:]).sum(axis=1, keepdims=True)
        fall = leaked + (basis @ unmixing[..., None])[cell, :, 0] * refit
        on_cmb = root_hits * (self._whitening[cell] * fall).sum(axis=1)
        maps = np.column_stack([on_cmb, fall]).astype(residual.maps.dtype)
        return self.adjoint(maps).T.astype(float, order="C"), float(np.linalg.norm(leaked))

    def noise_maps(self, coefficients: Array) -> Array:
        """The noise fields in each channel, (n_channels, 2, npix), in units of its white rms."""
        maps = self.synthesis(self.packed(coefficients))[:, 1:].T * (self.cells.hits > 0)
        return np.stack([maps.real, maps.imag], axis=1)


@numba.njit(cache=True, fastmath=True)
def _project(
    maps: Array,
    along: Array,
    cell: Array,
    root_hits: Array,
    whitening: Array,
    basis: Array,
    channels: tuple[int, ...],
) -> None:
    """Complex numbers are pairs of reals. A tuple's length is known at compile time."""
    for pixel in range(len(maps)):
        here, depth, zero = np.uint64(cell[pixel]), root_hits[pixel], root_hits[0] - root_hits[0]
        if depth == 0:
            for i in range(2 * len(channels) + 2):
                maps[pixel, i] = 0
            continue
        q, u = depth * maps[pixel, 0], depth * maps[pixel, 1]
        for i in range(len(channels)):
            maps[pixel, 2 * i + 2] += whitening[here, i] * q
            maps[pixel, 2 * i + 3] += whitening[here, i] * u
        for j in range(basis.shape[1]):
            q = u = zero
            for i in range(len(channels)):
                q += basis[here, j, i] * maps[pixel, 2 * i + 2]
                u += basis[here, j, i] * maps[pixel, 2 * i + 3]
            along[pixel, 2 * j], along[pixel, 2 * j + 1] = q, u
            for i in range(len(channels)):
                maps[pixel, 2 * i + 2] -= basis[here, j, i] * q
                maps[pixel, 2 * i + 3] -= basis[here, j, i] * u
        q = u = zero
        for i in range(len(channels)):
            q += whitening[here, i] * maps[pixel, 2 * i + 2]
            u += whitening[here, i] * maps[pixel, 2 * i + 3]
        maps[pixel, 0], maps[pixel, 1] = depth * q, depth * u
