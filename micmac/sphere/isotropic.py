"""Operators that are one symmetric 2 x 2 matrix in (E, B) for each multipole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from micmac.arrays import Array


@dataclass(frozen=True)
class Isotropic:
    """A symmetric operator on E/B coefficients, such as a CMB covariance."""

    blocks: Array  # (n_ell, 2, 2)
    multiplicity: Array  # (n_ell,)

    @cached_property
    def _per_mode(self) -> tuple[Array, Array | None]:
        diagonal = np.repeat(np.diagonal(self.blocks, axis1=1, axis2=2).T, self.multiplicity, 1)
        cross = self.blocks[:, 0, 1]
        return diagonal, np.repeat(cross, self.multiplicity) if cross.any() else None

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.blocks)
        return values, vectors

    def __matmul__(self, coefficients: Array) -> Array:
        diagonal, cross = self._per_mode
        product = diagonal * coefficients
        return product if cross is None else product + cross * coefficients[::-1]

    def function(self, of_eigenvalue: Callable[[Array], Array]) -> "Isotropic":
        """f(self), for f acting on eigenvalues."""
        values, vectors = self._eigen
        blocks = (vectors * of_eigenvalue(values)[:, None, :]) @ vectors.mT
        return Isotropic(blocks, self.multiplicity)

    @cached_property
    def inverse(self) -> "Isotropic":
        return self.function(np.reciprocal)

    @property
    def log_determinant(self) -> float:
        return float(self.multiplicity @ np.log(self._eigen[0]).sum(axis=1))

    def dense(self, n_modes: int) -> Array:
        """The matrix on the first n_modes E modes and then the first n_modes B modes."""
        blocks = np.repeat(self.blocks[:n_modes], self.multiplicity[:n_modes], axis=0)[:n_modes]
        matrix = np.zeros((2, n_modes, 2, n_modes))
        matrix[:, np.arange(n_modes), :, np.arange(n_modes)] = blocks
        return matrix.reshape(2 * n_modes, 2 * n_modes)
