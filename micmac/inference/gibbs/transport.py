"""The change of variables that lets the CMB move with the parameters.

    a = mean(C, B) + G(C) z

Given a, the parameters are pinned far tighter than their posterior; given z they are not. The
Jacobian is |G|, and the posterior is the same whatever `mean` and G are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from micmac.arrays import Array, remember_last
from micmac.inference.gibbs.cmb import Approximation, CmbConditional, RoughCoupling
from micmac.model.posterior import Cleaned, Posterior
from micmac.progress import Progress
from micmac.sphere.transforms import Isotropic

# A response is solved until its squared error is this fraction of the leak's chi-square.
_RELATIVE_ERROR = 1e-3


@dataclass(frozen=True)
class Transport:
    """The Wiener filter, solved exactly at a reference point and extended from there.

    An error in B leaks a little of each foreground into the cleaned map, region by region. The
    filter's response to each such leak is solved exactly too.
    """

    elements: Array  # B at the reference point
    coupling: RoughCoupling
    source: Array  # (2, n_modes): `Approximation.solve` turns it into the Wiener filter
    responses: Array  # (n_leaks, 2 * n_modes) float32: the same for each leak
    leakage: sparse.csr_array  # (n_leaks, n_elements): from a change of B to the leaks

    @cached_property
    def _leakage_transposed(self) -> sparse.csr_array:
        return self.leakage.T.tocsr()

    @remember_last
    def at(self, covariance: Isotropic) -> Approximation:
        return Approximation(covariance, self.coupling)

    @remember_last
    def source_at(self, elements: Array) -> Array:
        leaks = (self.leakage @ (elements - self.elements)).astype(np.float32)
        return self.source + (leaks @ self.responses).reshape(2, -1)

    def mean(self, approximation: Approximation, elements: Array) -> Array:
        return approximation.solve(self.source_at(elements))

    def pull_back(self, approximation: Approximation, gradient: Array) -> Array:
        """From a gradient in `mean` to the gradient in the elements."""
        by_source = approximation.solve(gradient).astype(np.float32).ravel()
        return self._leakage_transposed @ (self.responses @ by_source)


class Leaks(NamedTuple):
    """One leak for each patch of each foreground, scaled to a chi-square of one."""

    leakage: sparse.csr_array  # (n_leaks, n_elements): the leaks' sizes per change of element
    responses: Array  # (n_leaks, 2 * n_modes) float32: the Wiener filter of each
    relief: Array  # (n_leaks, n_leaks): the part of their chi-square that the CMB absorbs


def _leaks(posterior: Posterior) -> list[tuple[int, Array]]:
    """Each leak's column of B, and the elements of that column in its patch."""
    mixing, columns = posterior.mixing, posterior.mixing.form.columns
    return [
        (column, elements)
        for column in np.unique(columns)
        for elements in np.unique(mixing.index[:, columns == column], axis=0)
    ]


def _template(
    posterior: Posterior, cleaned: Cleaned, column: int, elements: Array
) -> tuple[Array, Array]:
    """A leak's Q/U map, and its size per change of each element.

    To first order, changing B by dB changes m by -W dB s_f, with W the CMB's channel weights.
    """
    cells, mixing, form = posterior.cells, posterior.mixing, posterior.mixing.form
    slots = form.columns == column
    inside = np.all(mixing.index[:, slots] == elements, axis=1)[cells.region]
    weights = np.average(cleaned.separation.cmb_weights[inside], 0, cells.n_pixels[inside])
    rate = np.zeros(mixing.size)
    rate[elements] = -weights[form.rows[slots]]
    return cells.combine(cleaned.separation.operator[:, column]) * inside[cells.cell], rate


def solve_leaks(
    posterior: Posterior, cleaned: Cleaned, conditional: CmbConditional, previous: Leaks | None
) -> Leaks:
    """The responses of a `previous` reference point start the solves."""
    harmonics, tighter = posterior.harmonics, conditional.tolerance / _RELATIVE_ERROR
    rates, responses, absorbed = [], [], []
    leaks = _leaks(posterior)
    with Progress("reference point", len(leaks)) as progress:
        for index, leak in enumerate(leaks):
            template, rate = _template(posterior, cleaned, *leak)
            size = np.sqrt(np.vdot(template, cleaned.weight * template))
            source = harmonics.adjoint(cleaned.weight * template / size)
            start = previous.responses[index].reshape(2, -1).astype(float) if previous else None
            response = conditional.solve(source, start, tighter).value
            rates.append(size * rate)
            responses.append(response.astype(np.float32))
            absorbed.append((2 * source - conditional.precision(response)).astype(np.float32))
            progress.advance()
    shape = (len(rates), 2 * harmonics.n_modes)
    stacked = np.array(responses, np.float32).reshape(shape)
    relief = (stacked @ np.reshape(absorbed, shape).T).astype(float)
    leakage = sparse.csr_array(np.reshape(rates, (len(rates), posterior.mixing.size)))
    return Leaks(leakage, stacked, (relief + relief.T) / 2)
