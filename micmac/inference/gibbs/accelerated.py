"""The default moves, which carry the CMB along with the parameters."""

import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.amplitudes import Carried, draw_bands
from micmac.inference.gibbs.elements import carried_action
from micmac.inference.gibbs.kernels import (
    hamiltonian_step,
    metropolis_each,
    reflect_step,
    slice_step,
)
from micmac.inference.gibbs.state import DrawnCmb, Moved, Sampler, State
from micmac.model.posterior import Correction
from micmac.sphere.coupling import Coupling

# A quarter turn gives an independent draw; a little more offsets the pull of the held CMB.
TURN = (0.5 * np.pi, 0.62 * np.pi)
MAX_LEAPFROGS = 16
SLICE_SHARE = 0.12  # of iterations: a slice reaches the tails that the spline does not cover
N_NODES = 5
MAX_CARRIED_BANDS = 48  # band amplitudes that get a carried move in one iteration


def move_amplitudes(
    sampler: Sampler,
    state: State,
    drawn: DrawnCmb,
    *,
    rng: np.random.Generator,
    slice_share: float = SLICE_SHARE,
) -> Moved:
    spectrum, amplitudes = sampler.posterior.spectrum, state.amplitudes
    carried = Carried(
        spectrum,
        sampler.reference.transport,
        amplitudes,
        state.elements,
        drawn.cleaned,
        drawn.value,
    )
    if spectrum.bands:
        steps = state.amplitude_steps * (rng.permutation(len(amplitudes)) < MAX_CARRIED_BANDS)
        amplitudes, accepted = metropolis_each(carried.action, amplitudes, steps, rng=rng)
        cmb = carried.cmb(amplitudes)
        return Moved(draw_bands(spectrum, cmb, rng=rng), cmb, accepted)
    accepted = np.zeros(len(amplitudes))
    for index in range(len(amplitudes)):
        by_slice = rng.random() < slice_share
        amplitudes, accepted[index] = _move_coordinate(
            carried, drawn.coupling, sampler, state, index, by_slice, rng
        )
        state = state._replace(amplitudes=amplitudes)
    return Moved(state.amplitudes, carried.cmb(state.amplitudes), accepted)


def _move_coordinate(
    carried: Carried,
    coupling: Coupling,
    sampler: Sampler,
    state: State,
    index: int,
    by_slice: bool,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Move one coordinate of the amplitudes, in its log height above a point just under its floor.

    That takes most of the skew out of a posterior that leans on the floor, as r's does at r = 0.
    """
    reference, sd = sampler.reference, state.amplitude_steps[index]
    value, direction = reference.coordinates(state.amplitudes)[index], reference.shear[:, index]
    base = state.amplitudes - value * direction
    floor, ceiling = sampler.posterior.spectrum.interval(base, direction)
    origin = floor - sd / 2

    def amplitudes_at(x: Array | float) -> Array:
        return base + np.multiply.outer(origin + np.exp(x), direction)

    def along(x: float) -> float:
        return carried.action(amplitudes_at(x)) - 2 * x

    def sketch(nodes: Array) -> Array:
        return carried.sketch(amplitudes_at(nodes), coupling) - 2 * nodes

    centre = np.clip(reference.coordinates(state.amplitude_centres)[index], floor, ceiling)
    low, high = max(centre - 2.2 * sd, floor + sd / 50), min(centre + 2.8 * sd, ceiling - sd / 50)
    x = np.log(value - origin)
    if by_slice or low >= high:
        moved, accepted = slice_step(along, x, 3 * sd / (centre - origin), rng=rng), np.nan
    else:
        nodes = np.linspace(np.log(low - origin), np.log(high - origin), N_NODES)
        support = (np.log(floor - origin), np.log(ceiling - origin))
        moved, accepted = reflect_step(along, sketch, x, nodes, support, rng=rng)
    if moved == x:
        return state.amplitudes, accepted
    return amplitudes_at(moved), accepted


def move_elements(
    sampler: Sampler, state: State, correction: Correction, cmb: Array, *, rng: np.random.Generator
) -> Moved:
    """Hamiltonian Monte Carlo on all the elements at once."""
    transport, metric = sampler.reference.transport, sampler.reference.metric
    approximation = sampler.approximation(state.amplitudes)
    fluctuation = cmb - transport.mean(approximation, state.elements)
    action = carried_action(sampler.posterior, transport, approximation, fluctuation, correction)

    def whitened(position: Array) -> tuple[float, Array]:
        value, gradient = action(state.elements + metric.step(position))
        return value, metric.whiten_gradient(gradient)

    angle = min(rng.uniform(*TURN), MAX_LEAPFROGS * state.element_steps[0])
    n_steps = int(np.ceil(angle / state.element_steps[0]))
    shift, accepted = hamiltonian_step(whitened, len(state.elements), angle, n_steps, rng=rng)
    elements = state.elements + metric.step(shift)
    cmb = transport.mean(approximation, elements) + fluctuation
    return Moved(elements, cmb, np.array([accepted]))
