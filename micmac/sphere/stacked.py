"""Y and its transpose for many fields at once.

Here the field is the last axis, so that it fills the SIMD registers. Coefficients have shape
(n_modes, 2 n_fields), each field's E then its B, and maps (npix, n_fields), as Q + iU. For each m
the Legendre sums of all the fields are then one matrix product; `legendre.py` has the formulas.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numba
import numpy as np

from micmac.arrays import Array
from micmac.sphere.coupling import MAX_TABLE_BYTES
from micmac.sphere.legendre import legendre_functions
from micmac.sphere.transforms import Harmonics

_NEGLIGIBLE = 1e-9  # of t, which peaks near one


@dataclass(frozen=True)
class ExactTransform:
    """One double-precision transform for each field."""

    harmonics: Harmonics
    dtype = np.float64

    def synthesis(self, coefficients: Array) -> Array:
        fields = coefficients.T.reshape(-1, 2, len(coefficients))
        return np.column_stack([[1, 1j] @ self.harmonics.synthesis(field) for field in fields])

    def adjoint(self, maps: Array) -> Array:
        fields = [self.harmonics.adjoint(np.array([one.real, one.imag])) for one in maps.T]
        return np.ascontiguousarray(np.vstack(fields).T)


class _Table(NamedTuple):
    """For each m, a block (rings, ell) of t. It leaves out the polar rings where t is nothing."""

    values: Array  # float32, the blocks end to end
    transposed: Array  # the same with each transposed: BLAS is slow to do that for a thin product
    starts: Array  # (lmax + 2,) of the blocks
    polar: Array  # (lmax + 1,) the rings left out at each pole
    phases: Array  # (lmax + 1, n_rings) complex64: exp(i m phi0)
    aliases: Array  # (2, lmax + 1, n_rings): the position of each ring's Fourier mode m, then -m
    first_pixel: Array  # (n_rings,)
    n_pixels: Array  # (n_rings,)
    lmin: int


@lru_cache(maxsize=1)
def _table(harmonics: Harmonics, outermost: int) -> _Table:
    """For the rings from `outermost` to its mirror image."""
    rings, lmax = harmonics.rings, harmonics.lmax
    n_rings, lowest = len(rings["theta"]), np.maximum(np.arange(lmax + 1), harmonics.lmin)
    theta = rings["theta"][outermost : n_rings - outermost]
    blocks = [np.empty((len(theta), lmax + 1 - ell), np.float32) for ell in lowest]
    for rank in range(lmax + 1 - harmonics.lmin):
        ells = (lowest + rank)[lowest + rank <= lmax]
        for block, values in zip(blocks, legendre_functions(ells, theta), strict=False):
            block[:, rank] = values
    matters = np.array([np.abs(block).max(axis=1) > _NEGLIGIBLE for block in blocks])
    skipped = (matters | matters[:, ::-1]).argmax(axis=1)
    blocks = [block[n : len(block) - n] for block, n in zip(blocks, skipped, strict=True)]
    for block in blocks:
        block[np.abs(block) < _NEGLIGIBLE**1.5] = 0  # their products would be subnormal, and slow
    first_pixel, n_pixels = rings["ringstart"].astype(int), rings["nphi"].astype(int)
    signed = np.outer([1, -1], np.arange(lmax + 1))[..., None]
    return _Table(
        np.concatenate([block.ravel() for block in blocks]),
        np.concatenate([block.T.ravel() for block in blocks]),
        np.cumsum([0, *(block.size for block in blocks)]),
        outermost + skipped,
        np.exp(1j * np.outer(np.arange(lmax + 1), rings["phi0"])).astype(np.complex64),
        (first_pixel + signed % n_pixels).astype(np.uint32),
        first_pixel,
        n_pixels,
        harmonics.lmin,
    )


class TabledTransform:
    """In single precision, on the rings from `first` up to `stop`. The others are left at zero."""

    dtype = np.float32

    def __init__(self, harmonics: Harmonics, first: int, stop: int) -> None:
        self._harmonics, self._rings = harmonics, (first, stop)
        self._table = _table(harmonics, min(first, 4 * harmonics.nside - 1 - stop))
        starts, lengths = self._table.first_pixel[first:stop], self._table.n_pixels[first:stop]
        groups = [(starts[lengths == length], length) for length in np.unique(lengths)]
        self._runs = [(at[0], len(at), np.diff(at).max(initial=n), n) for at, n in groups]

    def _along_rings(self, maps: Array, *, forward: bool) -> None:
        """In place. One FFT for all the rings of one length: the belt, or a mirror pair."""
        pixel, field = maps.strides
        for start, count, spacing, length in self._runs:
            shape, strides = (count, length, maps.shape[1]), (spacing * pixel, pixel, field)
            run = np.ndarray(shape, maps.dtype, maps, start * pixel, strides)
            ducc0.fft.c2c(run, axes=(1,), forward=forward, out=run)

    def synthesis(self, coefficients: Array) -> Array:
        maps = np.zeros((self._harmonics.npix, coefficients.shape[1] // 2), np.complex64)
        _to_rings(
            self._table, self._rings, coefficients, maps.view(np.float32), (0,) * maps.shape[1]
        )
        self._along_rings(maps, forward=False)
        return maps

    def adjoint(self, maps: Array) -> Array:
        """It overwrites `maps`."""
        coefficients = np.zeros((self._harmonics.n_modes, 2 * maps.shape[1]), np.float32)
        self._along_rings(maps, forward=True)
        _from_rings(
            self._table, self._rings, maps.view(np.float32), coefficients, (0,) * maps.shape[1]
        )
        return coefficients


Transform = ExactTransform | TabledTransform


def fast_transform(harmonics: Harmonics, observed: Array) -> Transform:
    """For maps that matter only where `observed`; tabled, unless the table would be too large."""
    seen = np.add.reduceat(observed, harmonics.rings["ringstart"].astype(int)) > 0
    first, below = int(seen.argmax()), int(seen[::-1].argmax())
    if 2 * harmonics.n_modes * (len(seen) - 2 * min(first, below)) > MAX_TABLE_BYTES:
        return ExactTransform(harmonics)
    return TabledTransform(harmonics, first, len(seen) - below)


# One entry a field. A tuple's length is known when a kernel is compiled, so its loops unroll.
Fields = tuple[int, ...]

_ZERO = np.float32(0)
# Up to this many multiplications OpenBLAS copies neither factor. A tile is its rows in one pass.
_SMALL_PRODUCT, _TILE = 10**6, 12
_kernel = numba.njit(cache=True, fastmath=True)
_inline = numba.njit(fastmath=True, forceinline=True)


@_inline
def _rows(table: _Table, m: int, sign: int, first: int, stop: int) -> tuple[int, int]:
    """The range of a block's rows that serve P at `sign` times m."""
    n_rings, polar = len(table.n_pixels), table.polar[m]
    low, high = (first, stop) if sign > 0 else (n_rings - stop, n_rings - first)
    return max(low, polar) - polar, min(high, n_rings - polar) - polar


@_inline
def _product(block: Array, thin: Array) -> Array:
    """block @ thin, where `thin` and the result have one row for m and the next for -m."""
    paired = thin.reshape(len(thin) // 2, -1)
    out = np.empty((len(block), paired.shape[1]), np.float32)
    step = max(_SMALL_PRODUCT // paired.size // _TILE, 1) * _TILE
    for row in range(0, len(block), step):
        np.dot(block[row : row + step], paired, out[row : row + step])
    return out.reshape(2 * len(block), -1)


@_inline
def _mode(table: _Table, m: int, sign: int, rank: int) -> tuple[int, np.float32, np.float32]:
    """Where Re a_ell,m is, its factor, and that of i Im a_ell,m, which comes next."""
    ell = max(m, table.lmin) + rank
    parity = 1 if sign > 0 or (ell + m) % 2 == 0 else -1
    position = ell**2 - table.lmin**2 + max(2 * m - 1, 0)
    return position, np.float32(parity), np.float32(sign * parity * (m > 0))


@_inline
def _aliased(table: _Table, m: int, sign: int, row: int) -> tuple[int, np.float32, np.float32]:
    """The Fourier mode that holds a row's P at `sign` times m, and the phase's cosine and sine."""
    ring = table.polar[m] + row
    ring = np.uint64(ring if sign > 0 else len(table.n_pixels) - 1 - ring)
    phase = table.phases[np.uint64(m), ring]
    return (
        table.aliases[int(sign < 0), np.uint64(m), ring],
        phase.real,
        np.float32(sign) * phase.imag,
    )


@_inline
def _add(
    to: Array, i: int, source: Array, j: int, re: np.float32, im: np.float32, fields: Fields
) -> None:
    """to[i] += (re + i im) source[j], for rows of complex numbers that are stored as reals."""
    row, other = np.uint64(i), np.uint64(j)
    for field in range(len(fields)):
        x, y = source[other, 2 * field], source[other, 2 * field + 1]
        to[row, 2 * field] += re * x - im * y
        to[row, 2 * field + 1] += re * y + im * x


@_kernel
def _to_rings(
    table: _Table, rings: tuple[int, int], coefficients: Array, fourier: Array, fields: Fields
) -> None:
    """Add P_m of E + iB into each ring's Fourier modes, which alias where the ring is short."""
    for m in range(len(table.polar)):
        n_rows = len(table.n_pixels) - 2 * table.polar[m]
        block = table.values[table.starts[m] : table.starts[m + 1]].reshape(n_rows, -1)
        x = np.zeros((2 * block.shape[1], 2 * len(fields)), np.float32)
        for rank in range(block.shape[1]):
            for side in range(2 if m else 1):
                mode, of_real, of_imaginary = _mode(table, m, 1 - 2 * side, rank)
                _add(x, 2 * rank + side, coefficients, mode, of_real, _ZERO, fields)
                _add(x, 2 * rank + side, coefficients, mode + 1, _ZERO, of_imaginary, fields)
        sums = _product(block, x)
        for side in range(2 if m else 1):
            low, high = _rows(table, m, 1 - 2 * side, rings[0], rings[1])
            for row in range(low, high):
                position, cos, sin = _aliased(table, m, 1 - 2 * side, row)
                _add(fourier, position, sums, 2 * row + side, cos, sin, fields)


@_kernel
def _from_rings(
    table: _Table, rings: tuple[int, int], fourier: Array, coefficients: Array, fields: Fields
) -> None:
    """The transpose of `_to_rings`: add into `coefficients`."""
    for m in range(len(table.polar)):
        n_rows = len(table.n_pixels) - 2 * table.polar[m]
        block = table.transposed[table.starts[m] : table.starts[m + 1]].reshape(-1, n_rows)
        sums = np.zeros((2 * n_rows, 2 * len(fields)), np.float32)
        for side in range(2 if m else 1):
            low, high = _rows(table, m, 1 - 2 * side, rings[0], rings[1])
            for row in range(low, high):
                position, cos, sin = _aliased(table, m, 1 - 2 * side, row)
                _add(sums, 2 * row + side, fourier, position, cos, -sin, fields)
        x = _product(block, sums)
        for rank in range(len(block)):
            for side in range(2 if m else 1):
                mode, of_real, of_imaginary = _mode(table, m, 1 - 2 * side, rank)
                _add(coefficients, mode, x, 2 * rank + side, of_real, _ZERO, fields)
                _add(coefficients, mode + 1, x, 2 * rank + side, _ZERO, -of_imaginary, fields)
