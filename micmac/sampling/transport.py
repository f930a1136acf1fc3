"""The change of variables of the non-centred moves.

    x = mean(C, B) + G(C) z

Given the fields x, the parameters are pinned far tighter than their posterior; given z they are
not. The Jacobian is |G|, and the posterior is the same whatever `mean` and G are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from micmac.arrays import Array, remember, remember_last
from micmac.linear.approximation import Approximation, RoughCoupling
from micmac.sphere.transforms import Isotropic


@dataclass(frozen=True)
class Transport:
    """The Wiener filter, solved exactly at a reference point and extended from there.

    It follows C through `Approximation`, and B through its linear response.
    """

    elements: Array  # B at the reference point
    coupling: RoughCoupling
    source: Array  # (2 n_fields, n_modes): `Approximation.solve` turns it into the Wiener filter
    responses: Array  # (n, source.size) float32: the same for each of `LinearResponse.filters`
    rates: sparse.csr_array  # (n, n_elements), as in `LinearResponse`

    @cached_property
    def _rates_transposed(self) -> sparse.csr_array:
        return self.rates.T.tocsr()

    @remember(20)  # the nodes of an amplitude's spline come back at every iteration
    def at(self, covariance: Isotropic) -> Approximation:
        return Approximation(covariance, self.coupling)

    @remember_last
    def source_at(self, elements: Array) -> Array:
        sizes = (self.rates @ (elements - self.elements)).astype(np.float32)
        return self.source + (sizes @ self.responses).reshape(self.source.shape)

    def mean(self, approximation: Approximation, elements: Array) -> Array:
        return approximation.solve(self.source_at(elements))

    def pull_back(self, approximation: Approximation, gradient: Array) -> Array:
        """From a gradient in `mean` to the gradient in the elements."""
        by_source = approximation.solve_transposed(gradient).astype(np.float32).ravel()
        return self._rates_transposed @ (self.responses @ by_source)
