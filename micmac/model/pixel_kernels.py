"""The stack's work in each pixel, compiled, and done in place.

Complex numbers are pairs of reals. A count is passed as a tuple of that length, which is known at
compile time, so that the loops unroll.
"""

import numba
import numpy as np

from micmac.arrays import Array

Count = tuple[int, ...]


@numba.njit(cache=True, fastmath=True)
def project(
    maps: Array,
    along: Array,
    cell: Array,
    root_hits: Array,
    sky: Array,
    basis: Array,
    fields: Count,
    channels: Count,
) -> None:
    """Add the sky fields to the channels, take out the foregrounds, and gather the fields' pulls.

    `sky` and `basis` have shape (n_cells, n, n_channels), for the sky fields and the foregrounds.
    """
    first = 2 * len(fields)
    for pixel in range(len(maps)):
        here, depth, zero = np.uint64(cell[pixel]), root_hits[pixel], root_hits[0] - root_hits[0]
        if depth == 0:
            for i in range(first + 2 * len(channels)):
                maps[pixel, i] = 0
            continue
        for j in range(len(fields)):
            q, u = depth * maps[pixel, 2 * j], depth * maps[pixel, 2 * j + 1]
            for i in range(len(channels)):
                maps[pixel, first + 2 * i] += sky[here, j, i] * q
                maps[pixel, first + 2 * i + 1] += sky[here, j, i] * u
        for j in range(basis.shape[1]):
            q = u = zero
            for i in range(len(channels)):
                q += basis[here, j, i] * maps[pixel, first + 2 * i]
                u += basis[here, j, i] * maps[pixel, first + 2 * i + 1]
            along[pixel, 2 * j], along[pixel, 2 * j + 1] = q, u
            for i in range(len(channels)):
                maps[pixel, first + 2 * i] -= basis[here, j, i] * q
                maps[pixel, first + 2 * i + 1] -= basis[here, j, i] * u
        for j in range(len(fields)):
            q = u = zero
            for i in range(len(channels)):
                q += sky[here, j, i] * maps[pixel, first + 2 * i]
                u += sky[here, j, i] * maps[pixel, first + 2 * i + 1]
            maps[pixel, 2 * j], maps[pixel, 2 * j + 1] = depth * q, depth * u


@numba.njit(cache=True, fastmath=True)
def weigh(maps: Array, cell: Array, hits: Array, weight: Array, fields: Count) -> None:
    """`project` for sky fields alone, through a matrix (n_fields, n_fields) for each cell.

    The sums are in double precision, since strong fields may nearly cancel.
    """
    given = np.empty(2 * len(fields))
    for pixel in range(len(maps)):
        here = np.uint64(cell[pixel])
        if hits[pixel] == 0:
            for i in range(2 * len(fields)):
                maps[pixel, i] = 0
            continue
        for i in range(2 * len(fields)):
            given[i] = hits[pixel] * maps[pixel, i]
        for i in range(len(fields)):
            q = u = 0.0
            for j in range(len(fields)):
                q += weight[here, i, j] * given[2 * j]
                u += weight[here, i, j] * given[2 * j + 1]
            maps[pixel, 2 * i], maps[pixel, 2 * i + 1] = q, u
