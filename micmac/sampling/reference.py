"""The reference point: everything that the chains share, frozen before they start."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.likelihood.pixel.conditionals import fresh_conditional, without_fields
from micmac.likelihood.pixel.posterior import Correction, Posterior, no_correction
from micmac.linear.newton import inverse_root
from micmac.sampling.response import Leaks, solve_leaks
from micmac.sampling.transport import Transport

# The CMB's freedom can lower a precision by at most this factor; it guards against overshoot.
_SOFTEST = 1e-4


@dataclass(frozen=True)
class Metric:
    """S = local (1 + directions stretch directions^T), with S S^T the elements' covariance."""

    local: sparse.csr_array  # the same with the CMB held; it joins overlapping patches only
    directions: Array  # (n_elements, rank), orthonormal: where the CMB's freedom matters
    stretch: Array  # (rank,)

    @cached_property
    def _local_transposed(self) -> sparse.csc_array:
        return self.local.T

    def _soften(self, vector: Array) -> Array:
        return vector + self.directions @ (self.stretch * (vector @ self.directions))

    def step(self, whitened: Array) -> Array:
        return self.local @ self._soften(whitened)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self._soften(self._local_transposed @ gradient)


def held_precision(
    posterior: Posterior, elements: Array, cmb: Array, correction: Correction = no_correction
) -> sparse.csr_array:
    """Half the action's Hessian with the CMB map held, by differences of its gradient.

    Regions are then independent, so one slot is varied in all of them at once.
    """
    mixing = posterior.mixing

    def gradient(values: Array) -> Array:
        return posterior.data_terms(posterior.clean(values), cmb, correction).gradient

    centre, n_slots = gradient(elements), mixing.index.shape[1]
    blocks = np.empty((*mixing.index.shape, n_slots))
    for slot in range(n_slots):
        moving = mixing.slot_of_element == slot
        step = 1e-6 * max(np.abs(elements[moving]).mean(), 1e-4)
        blocks[:, slot] = (gradient(elements + step * moving) - centre) / (2 * step)
    rows, columns = np.broadcast_arrays(mixing.index[:, :, None], mixing.index[:, None, :])
    held = sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (mixing.size,) * 2)
    if posterior.sed_prior is None:
        return held
    return sparse.csr_array(held + sparse.diags_array(posterior.sed_prior.precision))


def build_metric(held: sparse.csr_array, leakage: sparse.csr_array, relief: Array) -> Metric:
    """For the precision held - leakage^T relief leakage."""
    if not held.shape[0]:
        return Metric(held, np.zeros((0, 0)), np.zeros(0))
    n_groups, group = connected_components(held, directed=False)
    members = [np.flatnonzero(group == i) for i in range(n_groups)]
    blocks = [inverse_root(held[chosen][:, chosen].toarray()) for chosen in members]
    local = sparse.csr_array(sparse.block_diag(blocks))[np.argsort(np.concatenate(members))]
    basis, leaks = np.linalg.qr((leakage @ local).toarray().T)
    drop, rotation = np.linalg.eigh(leaks @ relief @ leaks.T)
    return Metric(local, basis @ rotation, np.abs(1 - drop).clip(_SOFTEST) ** -0.5 - 1)


@dataclass(frozen=True)
class Reference:
    amplitudes: Array
    shear: Array  # amplitudes = shear @ coordinates, where the coordinates hardly correlate
    amplitude_sd: Array  # roughly, of each coordinate given the others
    transport: Transport
    metric: Metric
    slopes: Array  # (n_cells,) for the averaged correction
    settled: bool = True  # whether the search for this point converged
    scatter: Array = field(default_factory=lambda: np.zeros(0))  # its parameters
    # S, with S S^T the covariance of the amplitudes' free coordinates and those, given eta.
    spectra_metric: Array = field(default_factory=lambda: np.zeros((0, 0)))
    missed_modes: Array = field(default_factory=lambda: np.zeros(0))  # these two are a `Missed`
    missed_curvature: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def _unshear(self) -> Array:
        return np.linalg.inv(self.shear)

    def coordinates(self, amplitudes: Array) -> Array:
        return self._unshear @ amplitudes


def freeze(
    posterior: Posterior,
    elements: Array,
    amplitudes: Array,
    settings: SamplerSettings,
    previous: Leaks | None = None,
) -> tuple[Reference, Leaks]:
    """The reference at a given point, with its correction slopes left at zero."""
    spectrum = posterior.spectrum
    conditional = fresh_conditional(posterior, elements, amplitudes, settings)
    approximation, coupling = conditional.approximation, conditional.approximation.coupling
    wiener = conditional.mean(previous.wiener if previous and posterior.is_stacked else None).value
    leaks = solve_leaks(posterior, elements, conditional, wiener, previous)

    responses = np.empty_like(leaks.responses)
    for source, response in zip(responses, leaks.responses, strict=True):
        source[:] = approximation.source_of(response.reshape(wiener.shape)).ravel()
    source = approximation.source_of(wiener)
    transport = Transport(elements, coupling, source, responses, leaks.leakage)
    whitened = without_fields(posterior, conditional, wiener)
    held = held_precision(whitened, elements, posterior.harmonics.synthesis(wiener[:2]))
    metric = build_metric(held, leaks.leakage, leaks.relief)
    fisher = coupling.sky_fraction * spectrum.fisher(amplitudes, 1 / coupling.depths)
    shear = np.eye(len(amplitudes))
    if settings.moves == "accelerated" and not spectrum.bands:
        shear = _decorrelating_shear(fisher)
    sd, slopes = np.diag(shear.T @ fisher @ shear) ** -0.5, np.zeros(len(posterior.cells.region))
    return Reference(amplitudes, shear, sd, transport, metric, slopes), leaks


def with_slopes(
    reference: Reference, posterior: Posterior, leaks: Leaks, slopes: Array
) -> Reference:
    """With the correction's slopes, and with what they add to the metric.

    A draw's misfit is about slopes * w / w_ref more than the Wiener filter's. The correction
    cancels its slope in ln w, but not its curvature.
    """
    elements = reference.transport.elements
    at_reference = 1 / posterior.clean(elements).separation.cmb_variance

    def curved(weight: Array) -> tuple[Array, Array]:
        ratio = weight / at_reference
        return slopes * (ratio - np.log(ratio)), slopes * (ratio - 1)

    held = held_precision(posterior, elements, posterior.harmonics.synthesis(leaks.wiener), curved)
    return replace(reference, slopes=slopes, metric=build_metric(held, leaks.leakage, leaks.relief))


def _decorrelating_shear(fisher: Array) -> Array:
    """Unit lower triangular: when an amplitude moves, the later ones follow their regression."""
    ridge = 1e-4 * np.diag(np.diag(fisher))  # two templates may be the same
    root = np.linalg.cholesky(np.linalg.inv(fisher + ridge))
    return root / np.diag(root)
