"""The Legendre half of a spin-2 transform, from a single-precision table.

With P = Q + iU = sum_m P_m(theta) exp(i m phi), and complex coefficients E and B,

    P_+m(theta)      = sum_ell t_ell,m(theta) (E + iB)
    P_-m(pi - theta) = sum_ell t_ell,m(theta) (E* + iB*) (-1)^(ell + m)

so one real table t serves four real sums. That product is too thin for BLAS, hence the kernels.
"""

from functools import lru_cache

import ducc0
import numba
import numpy as np

from micmac.arrays import Array
from micmac.sphere.harmonics import Harmonics

_kernel = numba.njit(cache=True, fastmath=True)


def table_bytes(harmonics: Harmonics, n_rings: int) -> int:
    return 4 * n_rings * int(np.sum(harmonics.ells + 1))


def _aligned_zeros(n_rows: int, n_columns: int) -> Array:
    """A float32 matrix that starts on a cache line."""
    memory = np.zeros(n_rows * n_columns + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


@lru_cache(maxsize=2)
def legendre_table(harmonics: Harmonics, rings: tuple[int, ...]) -> Array:
    """t for real coefficients, shape (pairs (m, ell) with ell fastest, n_rings)."""
    theta = harmonics.rings["theta"][list(rings)]
    lowest = np.maximum(np.arange(harmonics.lmax + 1), harmonics.lmin)
    count = harmonics.lmax + 1 - lowest
    row_of_ell_zero = np.cumsum(count) - count - lowest
    table = _aligned_zeros(count.sum(), len(rings))
    for ell in map(int, harmonics.ells):
        m = np.arange(ell + 1)
        alm = np.zeros((2, (ell + 1) * (ell + 2) // 2), complex)
        alm[0, m * (2 * ell + 1 - m) // 2 + ell] = np.where(m == 0, 1.0, np.sqrt(0.5))
        q, u = ducc0.sht.alm2leg(alm=alm, lmax=ell, spin=2, theta=theta)
        values = (q.real - u.imag).T
        table[row_of_ell_zero[m] + ell] = np.where(np.abs(values) < 1e-12, 0.0, values)
    return table


@_kernel
def to_rings(table: Array, coefficients: Array, lmin: int, lmax: int, fourier: Array) -> None:
    """Write P_m, |m| <= lmax, into `fourier` (n_phi, n_rings); negative m count from the end."""
    n_rings = table.shape[1]
    a, b = np.empty(n_rings, np.float32), np.empty(n_rings, np.float32)
    c, d = np.empty(n_rings, np.float32), np.empty(n_rings, np.float32)
    row = 0
    for m in range(lmax + 1):
        a[:] = b[:] = c[:] = d[:] = 0
        for ell in range(max(m, lmin), lmax + 1):
            mode = ell * ell - lmin * lmin + max(2 * m - 1, 0)
            e_re, b_re = coefficients[0, mode], coefficients[1, mode]
            e_im, b_im = (coefficients[0, mode + 1], coefficients[1, mode + 1]) if m else (0.0, 0.0)
            sign = 1 - 2 * ((ell + m) & 1)
            x_a, x_b = np.float32(e_re - b_im), np.float32(e_im + b_re)
            x_c, x_d = np.float32(sign * (e_re + b_im)), np.float32(sign * (b_re - e_im))
            for ring in range(n_rings):
                t = table[row, ring]
                a[ring] += t * x_a
                b[ring] += t * x_b
                c[ring] += t * x_c
                d[ring] += t * x_d
            row += 1
        for ring in range(n_rings):
            fourier[-m, n_rings - 1 - ring] = complex(c[ring], d[ring])
        for ring in range(n_rings):
            fourier[m, ring] = complex(a[ring], b[ring])


@_kernel
def from_rings(table: Array, fourier: Array, lmin: int, lmax: int) -> Array:
    """The transpose of `to_rings`; returns coefficients (2, n_modes)."""
    n_rings = table.shape[1]
    coefficients = np.empty((2, (lmax + 1) ** 2 - lmin**2))
    a, b = np.empty(n_rings, np.float32), np.empty(n_rings, np.float32)
    c, d = np.empty(n_rings, np.float32), np.empty(n_rings, np.float32)
    row = 0
    for m in range(lmax + 1):
        for ring in range(n_rings):
            plus, minus = fourier[m, ring], fourier[-m, n_rings - 1 - ring]
            a[ring], b[ring], c[ring], d[ring] = plus.real, plus.imag, minus.real, minus.imag
        for ell in range(max(m, lmin), lmax + 1):
            x_a = x_b = x_c = x_d = np.float32(0)
            for ring in range(n_rings):
                t = table[row, ring]
                x_a += t * a[ring]
                x_b += t * b[ring]
                x_c += t * c[ring]
                x_d += t * d[ring]
            row += 1
            mode = ell * ell - lmin * lmin + max(2 * m - 1, 0)
            sign = 1 - 2 * ((ell + m) & 1) if m else 0
            coefficients[0, mode], coefficients[1, mode] = x_a + sign * x_c, x_b + sign * x_d
            if m:
                coefficients[0, mode + 1] = x_b - sign * x_d
                coefficients[1, mode + 1] = sign * x_c - x_a
    return coefficients
