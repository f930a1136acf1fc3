"""Least-squares component separation, for a stack of mixing matrices."""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array


class Separation(NamedTuple):
    """The small-matrix algebra of the likelihood. Leading axes broadcast."""

    mixing: Array  # B, (..., n_channels, n_components); the CMB is column 0
    inverse_noise: Array  # the diagonal of N^-1, (..., n_channels)
    covariance: Array  # (B^T N^-1 B)^-1
    operator: Array  # (B^T N^-1 B)^-1 B^T N^-1, from channels to components

    @property
    def cmb_weights(self) -> Array:
        """The channel weights that give s_c^ML, (..., n_channels)."""
        return self.operator[..., 0, :]

    @property
    def cmb_variance(self) -> Array:
        """N_c."""
        return self.covariance[..., 0, 0]

    def residual(self, data: Array) -> Array:
        """What no component explains of data (..., n_channels, k)."""
        return data - self.mixing @ (self.operator @ data)

    def chi2(self, data: Array) -> Array:
        """d^T P d, summed over the k columns. Squaring the residual avoids cancellation."""
        return (self.inverse_noise[..., None] * self.residual(data) ** 2).sum(axis=(-2, -1))


def separate(mixing: Array, inverse_noise: Array) -> Separation:
    """Takes NumPy or JAX arrays."""
    weighted = (mixing * inverse_noise[..., None]).mT
    covariance = mixing.__array_namespace__().linalg.inv(weighted @ mixing)
    return Separation(mixing, inverse_noise, covariance, covariance @ weighted)


def mixing_gradient(
    separation: Separation, data: Array, by_cmb_weights: Array, by_log_weight: Array
) -> Array:
    """The derivative in B of chi2(data) + f, given f's derivatives in `cmb_weights` and ln(1/N_c).

    Returns the shape of B.
    """
    weights = separation.cmb_weights[..., :, None]
    cmb_row = separation.covariance[..., :1, :]
    inverse_noise = separation.inverse_noise[..., None]
    pull = by_cmb_weights[..., None]
    of_chi2 = -2 * (inverse_noise * separation.residual(data)) @ (separation.operator @ data).mT
    of_weights = (inverse_noise * separation.residual(pull)) * cmb_row
    of_weights -= weights * (separation.operator @ pull).mT
    scale = (2 * by_log_weight / separation.cmb_variance)[..., None, None]
    return of_chi2 + of_weights + scale * weights * cmb_row


def scatter_root(data: Array) -> Array:
    """R with R R^T = data data^T, for data (..., n_channels, k); at most n_channels columns."""
    return np.asarray(np.linalg.qr(data.mT, mode="r")).mT
