"""The change of variables that lets the fields move with the parameters.

    a = mean(C, B) + G(C) z

Given a, the parameters are pinned far tighter than their posterior; given z they are not. The
Jacobian is |G|, and the posterior is the same whatever `mean` and G are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from micmac.arrays import Array, remember, remember_last
from micmac.likelihood.pixel.approximation import Approximation, RoughCoupling
from micmac.sphere.transforms import Isotropic


@dataclass(frozen=True)
class Transport:
    """The Wiener filter, solved exactly at a reference point and extended from there.

    An error in B leaks a little of each foreground into the cleaned map, region by region. The
    filter's response to each such leak is solved exactly too.
    """

    elements: Array  # B at the reference point
    coupling: RoughCoupling
    source: Array  # (2 n_fields, n_modes): `Approximation.solve` turns it into the Wiener filter
    responses: Array  # (n_leaks, source.size) float32: the same for each leak
    leakage: sparse.csr_array  # (n_leaks, n_elements): from a change of B to the leaks

    @cached_property
    def _leakage_transposed(self) -> sparse.csr_array:
        return self.leakage.T.tocsr()

    @remember(20)  # the nodes of an amplitude's spline come back at every iteration
    def at(self, covariance: Isotropic) -> Approximation:
        return Approximation(covariance, self.coupling)

    @remember_last
    def source_at(self, elements: Array) -> Array:
        leaks = (self.leakage @ (elements - self.elements)).astype(np.float32)
        return self.source + (leaks @ self.responses).reshape(self.source.shape)

    def mean(self, approximation: Approximation, elements: Array) -> Array:
        return approximation.solve(self.source_at(elements))

    def pull_back(self, approximation: Approximation, gradient: Array) -> Array:
        """From a gradient in `mean` to the gradient in the elements."""
        by_source = approximation.solve_transposed(gradient).astype(np.float32).ravel()
        return self._leakage_transposed @ (self.responses @ by_source)
