"""The Legendre half of a spin-2 transform, in single precision.

With P = Q + iU = sum_m P_m(theta) exp(i m phi), and complex coefficients E and B,

    P_+m(theta)      = sum_ell t_ell,m(theta) (E + iB)
    P_-m(pi - theta) = sum_ell t_ell,m(theta) (E* + iB*) (-1)^(ell + m)

so one real t serves four real sums: a + ib and c + id. The loops over rings compile to SIMD, and
the tuples, one entry for each multipole of a triplet, stay in registers.
"""

import numba
import numpy as np

from micmac.arrays import Array
from micmac.sphere.legendre import LegendreTable, aligned_zeros

Three = tuple[np.float32, np.float32, np.float32]

_kernel = numba.njit(cache=True, fastmath=True)
_inline = numba.njit(fastmath=True, inline="always")


@_inline
def _dot(x: Three, y: Three) -> np.float32:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@_inline
def _add_scaled(x: Three, y: Three, scale: np.float32) -> Three:
    return x[0] + scale * y[0], x[1] + scale * y[1], x[2] + scale * y[2]


@_inline
def _row(matrix: Array, i: int) -> Three:
    return matrix[i, 0], matrix[i, 1], matrix[i, 2]


@_inline
def _recur(one: Three, two: Three, cos: np.float32, before: np.float32, t0: np.float32) -> Three:
    """A triplet's t, from the p, q and s of its two steps."""
    t1 = (one[0] * cos + one[1]) * t0 + one[2] * before
    return t0, t1, (two[0] * cos + two[1]) * t1 + two[2] * t0


@_kernel
def to_rings(table: LegendreTable, coefficients: Array, fourier: Array) -> None:
    """Write P_m, |m| <= lmax, into `fourier` (n_phi, n_rings); negative m count from the end."""
    cos, first_of_m, modes, parity, stored, steps, polar = table
    n = len(cos)
    a, b, c, d = aligned_zeros(n), aligned_zeros(n), aligned_zeros(n), aligned_zeros(n)
    x = np.empty((4, 3), np.float32)
    for m in range(len(first_of_m) - 1):
        a[:] = b[:] = c[:] = d[:] = 0
        for triplet in range(first_of_m[m], first_of_m[m + 1]):
            sign = parity[triplet]
            for k in range(3):
                mode, e_re, b_re, e_im, b_im = modes[triplet, k], 0.0, 0.0, 0.0, 0.0
                if mode >= 0:
                    e_re, b_re = coefficients[0, mode], coefficients[1, mode]
                    if m:
                        e_im, b_im = coefficients[0, mode + 1], coefficients[1, mode + 1]
                x[0, k], x[1, k] = e_re - b_im, e_im + b_re
                x[2, k], x[3, k] = sign * (e_re + b_im), sign * (b_re - e_im)
                sign = -sign
            x_a, x_b, x_c, x_d = _row(x, 0), _row(x, 1), _row(x, 2), _row(x, 3)
            one, two = _row(steps[triplet], 0), _row(steps[triplet], 1)
            for ring in range(np.uint64(polar[triplet]), np.uint64(n - polar[triplet])):
                t = _recur(one, two, cos[ring], stored[triplet ^ 1, ring], stored[triplet, ring])
                a[ring] += _dot(t, x_a)
                b[ring] += _dot(t, x_b)
                c[ring] += _dot(t, x_c)
                d[ring] += _dot(t, x_d)
        for ring in range(n):
            fourier[-m, n - 1 - ring] = complex(c[ring], d[ring])
        for ring in range(n):
            fourier[m, ring] = complex(a[ring], b[ring])


@_kernel
def from_rings(table: LegendreTable, fourier: Array, coefficients: Array) -> None:
    """The transpose of `to_rings`: write into `coefficients` (2, n_modes)."""
    cos, first_of_m, modes, parity, stored, steps, polar = table
    n, zero = len(cos), np.float32(0)
    a, b, c, d = aligned_zeros(n), aligned_zeros(n), aligned_zeros(n), aligned_zeros(n)
    for m in range(len(first_of_m) - 1):
        for ring in range(n):
            plus, minus = fourier[m, ring], fourier[-m, n - 1 - ring]
            a[ring], b[ring], c[ring], d[ring] = plus.real, plus.imag, minus.real, minus.imag
        for triplet in range(first_of_m[m], first_of_m[m + 1]):
            x_a = x_b = x_c = x_d = (zero, zero, zero)
            one, two = _row(steps[triplet], 0), _row(steps[triplet], 1)
            for ring in range(np.uint64(polar[triplet]), np.uint64(n - polar[triplet])):
                t = _recur(one, two, cos[ring], stored[triplet ^ 1, ring], stored[triplet, ring])
                x_a, x_b = _add_scaled(x_a, t, a[ring]), _add_scaled(x_b, t, b[ring])
                x_c, x_d = _add_scaled(x_c, t, c[ring]), _add_scaled(x_d, t, d[ring])
            sign = parity[triplet] if m else 0
            for k in range(3):
                mode = modes[triplet, k]
                if mode >= 0:
                    coefficients[0, mode] = x_a[k] + sign * x_c[k]
                    coefficients[1, mode] = x_b[k] + sign * x_d[k]
                    if m:
                        coefficients[0, mode + 1] = x_b[k] - sign * x_d[k]
                        coefficients[1, mode + 1] = sign * x_c[k] - x_a[k]
                sign = -sign
