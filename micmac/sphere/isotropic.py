"""Operators that are one symmetric 2 x 2 matrix in (E, B) for each multipole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from micmac.arrays import Array

_IDENTITY = np.eye(2)


@numba.njit(cache=True)
def _apply_blocks(blocks: Array, multiplicity: Array, coefficients: Array) -> Array:
    if coefficients.shape != (2, multiplicity.sum()):
        raise ValueError("the coefficients are for other multipoles than the operator")
    product, start = np.empty_like(coefficients), 0
    for ell, count in enumerate(multiplicity):
        ee, eb, bb = blocks[ell, 0, 0], blocks[ell, 0, 1], blocks[ell, 1, 1]
        for mode in range(np.uint64(start), np.uint64(start + count)):
            e, b = coefficients[0, mode], coefficients[1, mode]
            product[0, mode], product[1, mode] = ee * e + eb * b, eb * e + bb * b
        start += count
    return product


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

    def __matmul__(self, coefficients: Array) -> Array:
        blocks, coefficients = (np.ascontiguousarray(x, float) for x in (self.blocks, coefficients))
        return _apply_blocks(blocks, self.multiplicity, coefficients)

    def tobytes(self) -> bytes:
        return self.blocks.tobytes()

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
