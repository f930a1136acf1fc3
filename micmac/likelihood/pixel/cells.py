"""The maps, in cells: sets of pixels that share a mixing matrix and a noise shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from micmac.arrays import Array, power_root
from micmac.data.observation import Observation
from micmac.linear.separation import Separation, separate


@dataclass(frozen=True)
class Cells:
    """A pixel's N^-1 is `hits[pixel] * inverse_noise[cell[pixel]]`."""

    cell: Array  # (npix,)
    hits: Array  # (npix,) zero where unobserved
    region: Array  # (n_cells,) ascending
    inverse_noise: Array  # (n_cells, n_channels)
    root: Array  # (n_cells, n_channels, k): R R^T is the cell's sum of hits d d^T
    data: sparse.csr_array  # d, from weights (n_cells * n_channels) to Q and U (2 * npix)

    @cached_property
    def n_pixels(self) -> Array:
        return self.total(self.hits > 0)

    @cached_property
    def _members(self) -> sparse.csr_array:
        pixels = np.flatnonzero(self.hits)
        shape = (len(self.region), len(self.hits))
        return sparse.csr_array((np.ones(len(pixels)), (self.cell[pixels], pixels)), shape)

    @cached_property
    def _data_transposed(self) -> sparse.csc_array:
        return self.data.T

    @cached_property
    def _region_starts(self) -> Array:
        return np.flatnonzero(np.diff(self.region, prepend=-1))

    def separate(self, matrices: Array) -> Separation:
        """From B in each region."""
        return separate(matrices[self.region], self.inverse_noise)

    def combine(self, weights: Array) -> Array:
        """The Q/U map (2, npix) of channel weights (n_cells, n_channels); zero if unobserved."""
        return (self.data @ weights.ravel()).reshape(2, -1)

    def correlate(self, maps: Array) -> Array:
        """The transpose of `combine`."""
        return (self._data_transposed @ maps.ravel()).reshape(self.inverse_noise.shape)

    def stokes(self) -> Array:
        """d itself, (n_channels, 2, npix)."""
        units = np.eye(self.inverse_noise.shape[1])
        return np.array([self.combine(np.tile(unit, (len(self.region), 1))) for unit in units])

    @cached_property
    def whitened(self) -> Array:
        """d over its white rms, (npix, n_channels), as Q + iU."""
        q, u = self.stokes().transpose(1, 2, 0).copy()
        return (q + 1j * u) * np.sqrt(self.hits[:, None] * self.inverse_noise[self.cell])

    def with_data(self, maps: Array) -> "Cells":
        """The same cells for other maps, (n_channels, 2, npix)."""
        return _filled(self.cell, self.hits, self.region, self.inverse_noise, maps)

    def total(self, per_pixel: Array) -> Array:
        """Sum a map (npix,) over each cell."""
        return self._members @ per_pixel

    def by_region(self, per_cell: Array) -> Array:
        """Sum the first axis over the cells of each region."""
        return np.add.reduceat(per_cell, self._region_starts, axis=0)


def group_into_cells(observation: Observation, region: Array) -> Cells:
    """Split regions (npix,), negative where unobserved, wherever the noise shape changes."""
    npix = region.size
    pixels = np.flatnonzero(region >= 0)
    inverse_noise = 1 / observation.variance[:, pixels].T
    hits = np.zeros(npix)
    hits[pixels] = inverse_noise[:, 0] / inverse_noise[:, 0].max()
    shape = inverse_noise / hits[pixels, None]

    # Shapes equal to single precision, as from one hits map, count as the same.
    rounded = np.round(np.log(shape / shape[0]), 5)
    keys = np.column_stack([region[pixels], rounded[:, rounded.any(axis=0)]])
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    cell = np.zeros(npix, int)
    cell[pixels] = inverse
    return _filled(cell, hits, region[pixels[first]], shape[first], observation.maps)


def _filled(cell: Array, hits: Array, region: Array, inverse_noise: Array, maps: Array) -> Cells:
    pixels, n_channels = np.flatnonzero(hits), len(maps)
    values = maps[:, :, pixels].transpose(1, 2, 0)
    columns = np.tile(cell[pixels, None] * n_channels + np.arange(n_channels), (2, 1))
    starts = np.concatenate([[0], np.cumsum(np.tile(hits > 0, 2) * n_channels)])
    data = sparse.csr_array(
        (values.ravel(), columns.ravel().astype(np.int32), starts.astype(np.int32)),
        (2 * len(hits), inverse_noise.size),
    )
    root = _roots(values * np.sqrt(hits[pixels, None]), cell[pixels])
    return Cells(cell, hits, region, inverse_noise, root, data)


def _roots(values: Array, cell: Array) -> Array:
    """The scatter root of each cell, from values (2, n_pixels, n_channels)."""
    n_channels = values.shape[-1]
    counts = np.bincount(cell)
    order, starts = np.argsort(cell, kind="stable"), np.cumsum(counts) - counts
    roots = np.zeros((len(counts), n_channels, min(n_channels, 2 * counts.max())))
    for count in np.unique(counts):
        cells = np.flatnonzero(counts == count)
        members = order[starts[cells, None] + np.arange(count)]
        root = power_root(
            values[:, members].transpose(1, 3, 0, 2).reshape(-1, n_channels, 2 * count)
        )
        roots[cells, :, : root.shape[-1]] = root
    return roots
