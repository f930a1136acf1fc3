"""The stack's work in each pixel, compiled.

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
    data: Array,
    out: Array,
    along: Array,
    cell: Array,
    root_hits: Array,
    sky: Array,
    basis: Array,
    fields: Count,
    channels: Count,
) -> None:
    """Add the fields' maps to any data, take out the foregrounds, and gather the fields' pulls.

    `sky` and `basis` have shape (n_cells, n, n_channels), for the sky fields and the foregrounds,
    and set the precision. `maps` may lack the noise fields, or may be `out` itself.
    """
    first, n = 2 * len(fields), len(channels)
    q, u = np.empty(n, sky.dtype), np.empty(n, sky.dtype)
    for pixel in range(len(maps)):
        here, depth, zero = np.uint64(cell[pixel]), root_hits[pixel], root_hits[0] - root_hits[0]
        if depth == 0:
            for i in range(first + 2 * n):
                out[pixel, i] = 0
            continue
        for i in range(n):
            q[i] = u[i] = zero
        if len(data):
            for i in range(n):
                q[i], u[i] = data[pixel, 2 * i], data[pixel, 2 * i + 1]
        if maps.shape[1] > first:
            for i in range(n):
                q[i] += maps[pixel, first + 2 * i]
                u[i] += maps[pixel, first + 2 * i + 1]
        for j in range(len(fields)):
            x, y = depth * maps[pixel, 2 * j], depth * maps[pixel, 2 * j + 1]
            for i in range(n):
                q[i] += sky[here, j, i] * x
                u[i] += sky[here, j, i] * y
        for j in range(basis.shape[1]):
            x = y = zero
            for i in range(n):
                x += basis[here, j, i] * q[i]
                y += basis[here, j, i] * u[i]
            along[pixel, 2 * j], along[pixel, 2 * j + 1] = x, y
            for i in range(n):
                q[i] -= basis[here, j, i] * x
                u[i] -= basis[here, j, i] * y
        for j in range(len(fields)):
            x = y = zero
            for i in range(n):
                x += sky[here, j, i] * q[i]
                y += sky[here, j, i] * u[i]
            out[pixel, 2 * j], out[pixel, 2 * j + 1] = depth * x, depth * y
        for i in range(n):
            out[pixel, first + 2 * i], out[pixel, first + 2 * i + 1] = q[i], u[i]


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
