"""How an error in B leaks foregrounds into the cleaned map, and how the Wiener filter responds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from micmac.arrays import Array
from micmac.inference.gibbs.cmb import CmbConditional
from micmac.model.posterior import Cleaned, Posterior

# A response is solved until its squared error is this fraction of the leak's chi-square.
_RELATIVE_ERROR = 1e-3


class Leaks(NamedTuple):
    """One leak for each patch of each foreground, scaled to a chi-square of one."""

    leakage: sparse.csr_array  # (n_leaks, n_elements): the leaks' sizes per change of element
    responses: Array  # (n_leaks, 2 * n_modes) float32: the Wiener filter of each
    relief: Array  # (n_leaks, n_leaks): the part of their chi-square that the CMB absorbs


def _templates(posterior: Posterior, cleaned: Cleaned) -> Iterator[tuple[Array, Array]]:
    """Each leak's Q/U map, and its size per change of each element.

    To first order, changing B by dB changes m by -W dB s_f, with W the CMB's channel weights.
    """
    cells, mixing, form = posterior.cells, posterior.mixing, posterior.mixing.form
    for column in np.unique(form.columns):
        foreground = cells.combine(cleaned.separation.operator[:, column])
        slots = form.columns == column
        patches, patch_of_region = np.unique(mixing.index[:, slots], axis=0, return_inverse=True)
        patch_of_cell = patch_of_region[cells.region]
        for patch, elements in enumerate(patches):
            inside = patch_of_cell == patch
            weights = np.average(cleaned.separation.cmb_weights[inside], 0, cells.n_pixels[inside])
            rate = np.zeros(mixing.size)
            rate[elements] = -weights[form.rows[slots]]
            yield foreground * inside[cells.cell], rate


def solve_leaks(
    posterior: Posterior, cleaned: Cleaned, conditional: CmbConditional, previous: Leaks | None
) -> Leaks:
    """The responses of a `previous` reference point start the solves."""
    harmonics, tighter = posterior.harmonics, conditional.tolerance / _RELATIVE_ERROR
    rates, responses, absorbed = [], [], []
    for leak, (template, rate) in enumerate(_templates(posterior, cleaned)):
        size = np.sqrt(np.vdot(template, cleaned.weight * template))
        source = harmonics.adjoint(cleaned.weight * template / size)
        start = None if previous is None else previous.responses[leak].reshape(2, -1).astype(float)
        response = conditional.solve(source, start, tighter).value
        rates.append(size * rate)
        responses.append(response.astype(np.float32))
        absorbed.append((2 * source - conditional.precision(response)).astype(np.float32))
    shape = (len(rates), 2 * harmonics.n_modes)
    stacked = np.array(responses, np.float32).reshape(shape)
    relief = (stacked @ np.reshape(absorbed, shape).T).astype(float)
    leakage = sparse.csr_array(np.reshape(rates, (len(rates), posterior.mixing.size)))
    return Leaks(leakage, stacked, (relief + relief.T) / 2)
