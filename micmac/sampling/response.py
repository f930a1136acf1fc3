"""Leaks: what an error in B lets into the fields, and how their Wiener filter responds."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from micmac.arrays import Array
from micmac.likelihood.pixel.conditional import CmbConditional
from micmac.likelihood.pixel.conditionals import Conditional
from micmac.likelihood.pixel.posterior import Posterior
from micmac.progress import Progress

# A response is solved until its squared error is this fraction of the leak's chi-square.
_RELATIVE_ERROR = 1e-3
# The CMB absorbs less of a small patch's leak, so where there are more than this, less will do.
_FEW, _LOOK_BACK_OF_MANY = 48, 2


class Leaks(NamedTuple):
    """Leaks for each patch of each foreground, scaled to a chi-square of one."""

    leakage: sparse.csr_array  # (n_leaks, n_elements): the leaks' sizes per change of element
    responses: Array  # (n_leaks, 2 n_fields n_modes) float32: the Wiener filter of each
    relief: Array  # (n_leaks, n_leaks): the part of their chi-square that the fields absorb
    wiener: Array  # (2 n_fields, n_modes): the filter of the data themselves


class _Leak(NamedTuple):
    column: int  # of B
    inside: Array  # (n_cells,) its patch
    vector: Array  # (n_channels,) along which that foreground is added to the data
    rate: Array  # (n_elements,) its size per change of each element


def _seen_by_others(posterior: Posterior, mixing: Array, whitening: Array) -> Array:
    """Orthonormal whitened directions, (n_channels, n), apart from those of B."""
    rest, fields = null_space(mixing.T * whitening), posterior.fields
    if fields.has_red_noise:
        return rest
    return rest @ np.linalg.qr(rest.T @ (whitening[:, None] * fields.vectors[:, 1:]))[0]


def _leaks(posterior: Posterior, elements: Array) -> Iterator[_Leak]:
    """To first order, changing B by dB acts as adding -dB s to the data.

    The CMB sees the part of that along its own SED. Other fields see some of the rest.
    """
    cells, mixing, form = posterior.cells, posterior.mixing, posterior.mixing.form
    separation = posterior.clean(elements).separation
    for column in np.unique(form.columns):
        slots = form.columns == column
        for own in np.unique(mixing.index[:, slots], axis=0):
            inside = np.all(mixing.index[:, slots] == own, axis=1)[cells.region]
            weights, inverse_noise, matrix = (
                np.average(values[inside], 0, cells.n_pixels[inside])
                for values in (separation.cmb_weights, cells.inverse_noise, separation.mixing)
            )
            pairs = [(np.ones(len(weights)), weights)]
            root = np.sqrt(inverse_noise)
            pairs += [(v / root, v * root) for v in _seen_by_others(posterior, matrix, root).T]
            for vector, measure in pairs:
                rate = np.zeros(mixing.size)
                rate[own] = -measure[form.rows[slots]]
                yield _Leak(column, inside, vector, rate)


def _source(
    posterior: Posterior, elements: Array, conditional: Conditional, wiener: Array, leak: _Leak
) -> tuple[Array, float]:
    """A leak's pull on the fields, and the root of its chi-square."""
    if not isinstance(conditional, CmbConditional):
        stack = conditional.stack
        return stack.leak(stack.residual(wiener), leak.column - 1, leak.vector, leak.inside)
    cells, cleaned = posterior.cells, posterior.clean(elements)
    template = cells.combine(cleaned.separation.operator[:, leak.column]) * leak.inside[cells.cell]
    pull = cleaned.weight * template
    return posterior.harmonics.adjoint(pull), float(np.sqrt(np.vdot(template, pull)))


def solve_leaks(
    posterior: Posterior,
    elements: Array,
    conditional: Conditional,
    wiener: Array,
    previous: Leaks | None,
) -> Leaks:
    """The responses of a `previous` reference point start the solves."""
    leaks, tighter = list(_leaks(posterior, elements)), conditional.tolerance / _RELATIVE_ERROR
    if len(leaks) > _FEW and isinstance(conditional, CmbConditional):
        conditional = replace(conditional, look_back=_LOOK_BACK_OF_MANY)
    responses, absorbed = np.zeros((2, len(leaks), wiener.size), np.float32)
    rates = np.zeros((len(leaks), posterior.mixing.size))
    with Progress("reference point", len(leaks)) as progress:
        for index, leak in enumerate(leaks):
            source, size = _source(posterior, elements, conditional, wiener, leak)
            source /= size
            start = (
                previous.responses[index].reshape(wiener.shape).astype(float) if previous else None
            )
            response = conditional.solve(source, start, tighter).value
            rates[index], responses[index] = size * leak.rate, response.ravel()
            absorbed[index] = (2 * source - conditional.precision(response)).ravel()
            progress.advance()
    relief = (responses @ absorbed.T).astype(float)
    return Leaks(sparse.csr_array(rates), responses.copy(), (relief + relief.T) / 2, wiener)
