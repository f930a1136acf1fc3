"""Operators that are one symmetric 2 x 2 matrix in (E, B) for each multipole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from micmac.arrays import Array

_IDENTITY = np.eye(2)


@dataclass(frozen=True)
class Isotropic:
    """A symmetric operator on E/B coefficients, such as a CMB covariance."""

    blocks: Array  # (n_ell, 2, 2)
    multiplicity: Array  # (n_ell,)

    @cached_property
    def _eigen(self) -> tuple[Array, Array | None]:
        """Eigenvalues (n_ell, 2), and the eigenvectors unless they are E and B themselves."""
        if not self.blocks[:, 0, 1].any():
            return self.blocks.diagonal(0, 1, 2), None
        values, vectors = np.linalg.eigh(self.blocks)
        return values, vectors

    @cached_property
    def _per_mode(self) -> tuple[Array, Array | None]:
        diagonal = self.blocks.diagonal(0, 1, 2).T.repeat(self.multiplicity, axis=1)
        cross = self.blocks[:, 0, 1]
        return diagonal, cross.repeat(self.multiplicity) if cross.any() else None

    def __matmul__(self, coefficients: Array) -> Array:
        diagonal, cross = self._per_mode
        product = diagonal * coefficients
        return product if cross is None else product + cross * coefficients[::-1]

    def function(self, of_eigenvalue: Callable[[Array], Array]) -> "Isotropic":
        """f(self), for f acting on eigenvalues."""
        values, vectors = self._eigen
        blocks = of_eigenvalue(values)[:, None, :] * _IDENTITY
        return Isotropic(
            blocks if vectors is None else vectors @ blocks @ vectors.mT, self.multiplicity
        )

    @cached_property
    def inverse(self) -> "Isotropic":
        return self.function(np.reciprocal)

    def log_determinant(self, skip: int = 0) -> float:
        """Of the operator without its first `skip` multipoles."""
        return float(self.multiplicity[skip:] @ np.log(self._eigen[0][skip:]).sum(axis=1))

    def added_to(self, matrix: Array) -> Array:
        """The sum with a dense matrix on the first n E modes and then the first n B modes."""
        n = len(matrix) // 2
        blocks = self.blocks[:n].repeat(self.multiplicity[:n], axis=0)[:n]
        total = matrix.reshape(2, n, 2, n).copy()
        total[:, np.arange(n), :, np.arange(n)] += blocks
        return total.reshape(matrix.shape)
