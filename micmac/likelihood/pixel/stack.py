"""The stack: the CMB, any fields of SED scatter, and any for noise above its white level.

    d = F s + Y a + V Z Y (E z) + sigma Y (sqrt(excess / k) x) + white noise,      z, x ~ N(0, 1)

Here sigma is each pixel's white rms and k the pixel density. The CMB and the scatter are the sky
fields, which all the channels see. The stack's coefficients have shape (2 n_fields, n_modes): each
field's E and B in turn. Its maps have shape (npix, n_fields), as Q + iU. The foregrounds s drop out
through P, the projector off their columns F.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.likelihood.pixel.cells import Cells
from micmac.likelihood.pixel.kernels import project, weigh
from micmac.sphere.stacked import Transform
from micmac.sphere.transforms import Harmonics


@dataclass(frozen=True)
class Fields:
    """Which fields the stack holds, and how strong they are."""

    harmonics: Harmonics
    vectors: Array  # (n_channels, n_sky): each sky field in the channels
    factor: Array  # Z, which `vectors` include
    envelope: Array  # E, (n_ell, n_sky - 1)
    excess: Array  # (n_channels, n_ell); no rows if the noise is white

    @property
    def n_sky(self) -> int:
        return self.vectors.shape[1]

    @property
    def size(self) -> int:
        return self.n_sky + len(self.excess)

    def tobytes(self) -> bytes:
        """What the scatter's parameters decide."""
        return self.factor.tobytes() + self.envelope.tobytes()

    @cached_property
    def has_red_noise(self) -> bool:
        """Whether the noise is strong on large scales, as 1/f noise is and a beam's is not."""
        share = self.excess / (1 + self.excess)
        mean = np.average(share, axis=1, weights=self.harmonics.ells**-1.5)
        return bool(mean.max(initial=0) > 0.2)

    @property
    def are_red(self) -> bool:
        return self.n_sky > 1 or self.has_red_noise

    @cached_property
    def strength(self) -> Array:
        """(n_fields, n_ell): the factor on each field's coefficients before Y."""
        noise = np.sqrt(self.excess / self.harmonics.pixel_density)
        return np.vstack([np.ones(len(self.harmonics.ells)), self.envelope.T, noise])

    @cached_property
    def scale(self) -> Array:
        """The same for each coefficient, in the transforms' layout: (n_modes, 2 n_fields)."""
        by_ell = np.repeat(self.strength.T, 2, axis=1).astype(np.float32)
        return np.repeat(by_ell, self.harmonics.multiplicity, axis=0)


class Residual(NamedTuple):
    """What is left of the data once the stack is taken off, in units of the white noise."""

    maps: Array  # (npix, n_sky + n_channels): its pull on each sky field, then P (d - fields)
    foregrounds: Array  # (npix, n_foregrounds): what P took out, in an orthonormal basis
    n_sky: int

    @property
    def channels(self) -> Array:
        return self.maps[:, self.n_sky :]

    @property
    def chi2(self) -> float:
        return float(np.square(self.channels.view(self.maps.real.dtype)).sum(dtype=float))


@dataclass(frozen=True)
class Stack:
    """The stack's effect on the data, at one value of B."""

    fields: Fields
    cells: Cells
    columns: Array  # F, (n_cells, n_channels, n_foregrounds)
    transform: Transform
    data: Array  # (npix, n_channels): d / sigma

    @cached_property
    def _whitening(self) -> Array:
        return np.sqrt(self.cells.inverse_noise)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """Q and R^-1, where Q R is the whitened F."""
        basis, triangle = np.linalg.qr(self._whitening[..., None] * self.columns)
        return basis, np.linalg.inv(triangle)

    def _off_foregrounds(self, vectors: Array) -> Array:
        """P, on whitened vectors (n_cells, n_channels, k)."""
        return vectors - self._factors[0] @ (self._factors[0].mT @ vectors)

    @cached_property
    def _sky(self) -> Array:
        """The sky fields' whitened vectors, (n_cells, n_channels, n_sky)."""
        return self._whitening[..., None] * self.fields.vectors

    @cached_property
    def _sky_weight(self) -> Array:
        """G^T P G among the sky fields, (n_cells, n_sky, n_sky), for one hit."""
        apart = self._off_foregrounds(self._sky)
        return apart.mT @ apart

    @cached_property
    def _projector(self) -> tuple[Array, ...]:
        return np.sqrt(self.cells.hits), self._sky.mT.copy(), self._factors[0].mT.copy()

    def project(self, maps: Array, data: Array | None = None) -> Residual:
        """P times the sum, in each channel, of any data and the fields' maps; it overwrites these.

        The data hold bright foregrounds, so with them it works in double precision.
        """
        (n_channels, n_sky), real = self.fields.vectors.shape, maps.real.dtype
        shape = len(maps), n_sky + n_channels
        out = maps if maps.shape == shape else np.empty(shape, maps.dtype)
        along = np.zeros((len(maps), self.columns.shape[-1]), maps.dtype)
        root_hits, sky, basis = (
            values.astype(real) if data is None else values for values in self._projector
        )
        project(
            maps.view(real),
            np.zeros((0, 0)) if data is None else data.view(float),
            out.view(real),
            along.view(real),
            self.cells.cell,
            root_hits,
            sky,
            basis,
            (0,) * n_sky,
            (0,) * n_channels,
        )
        return Residual(out, along, n_sky)

    def packed(self, coefficients: Array) -> Array:
        """In the transform's layout and precision."""
        return np.ascontiguousarray(coefficients.T, self.transform.dtype)

    def synthesis(self, packed: Array) -> Array:
        return self.transform.synthesis(packed * self.fields.scale)

    def adjoint(self, maps: Array) -> Array:
        """Of a residual's maps, which it may overwrite. The result is packed."""
        packed = self.transform.adjoint(np.ascontiguousarray(maps[:, : self.fields.size]))
        packed *= self.fields.scale
        return packed

    def residual(self, coefficients: Array) -> Residual:
        return self.project(self.synthesis(-self.packed(coefficients)), self.data)

    def coupling(self, packed: Array) -> Array:
        """Y^T G^T P G Y, where G takes the fields to the channels."""
        maps = self.synthesis(packed)
        if len(self.fields.excess):
            return self.adjoint(self.project(maps).maps)
        real, cells = maps.real.dtype, self.cells
        weigh(maps.view(real), cells.cell, cells.hits, self._sky_weight, (0,) * maps.shape[1])
        return self.adjoint(maps)

    @cached_property
    def mean_weight(self) -> Array:
        """G^T P G, (n_fields, n_fields), averaged over the observed sky."""
        weight = self.cells.n_pixels / self.cells.n_pixels.sum()
        hits = self.cells.total(self.cells.hits) / self.cells.n_pixels
        identity = np.eye(self._sky.shape[1], len(self.fields.excess))
        noise = np.broadcast_to(identity, (len(hits), *identity.shape))
        vectors = np.concatenate([np.sqrt(hits)[:, None, None] * self._sky, noise], axis=-1)
        vectors = self._off_foregrounds(vectors) * np.sqrt(weight)[:, None, None]
        return np.tensordot(vectors, vectors, ((0, 1), (0, 1)))

    def mean_coupling(self) -> Array:
        """The coupling at each multipole, (n_ell, n_fields, n_fields), for that on a full sky."""
        strength = self.fields.strength.T * np.sqrt(self.fields.harmonics.pixel_density)
        return strength[:, :, None] * self.mean_weight * strength[:, None]

    def gradient(self, residual: Residual) -> Array:
        """Of the residual's chi-square in F, with the fields held; shaped like `columns`."""
        left = residual.channels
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
        cell, basis, unmixing = self.cells.cell, self._factors[0], self._factors[1][:, column]
        whitened = self._whitening * change * inside[:, None]
        across = self._off_foregrounds(whitened[..., None])[..., 0]
        leaked = across[cell] * (unmixing[cell] * residual.foregrounds).sum(axis=1, keepdims=True)
        refit = (whitened[cell] * residual.channels).sum(axis=1, keepdims=True)
        fall = leaked + (basis @ unmixing[..., None])[cell, :, 0] * refit
        on_sky = self._projector[0][:, None] * np.einsum("pcj,pc->pj", self._sky[cell], fall)
        maps = np.column_stack([on_sky, fall]).astype(residual.maps.dtype)
        return self.adjoint(maps).T.astype(float, order="C"), float(np.linalg.norm(leaked))

    def channel_maps(self, coefficients: Array) -> Array:
        """What the fields but the CMB add to each channel, (n_channels, 2, npix), in uK_CMB."""
        cells, n_sky = self.cells, self.fields.n_sky
        maps = self.synthesis(self.packed(coefficients))
        total = maps[:, 1:n_sky] @ self.fields.vectors[:, 1:].T
        if len(self.fields.excess):
            weight = cells.hits[:, None] * cells.inverse_noise[cells.cell]
            total += maps[:, n_sky:] / np.sqrt(np.where(weight > 0, weight, 1))
        return np.stack([total.real.T, total.imag.T], axis=1) * (cells.hits > 0)
