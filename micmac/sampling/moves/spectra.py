"""The scatter's parameters and the amplitudes together, with the stack of fields integrated out.

Their action is d^T Sigma^-1 d + ln|Sigma| + prior. As in the paper, a latent eta ~ N(0, Sigma^-1)
stands in for the determinant, and adds eta^T Sigma eta, which is linear in the spectra. A
trajectory follows a full-sky sketch of the first term. One solve then corrects for the sketch.
"""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.likelihood.pixel.conditionals import stack_conditional
from micmac.likelihood.pixel.stack_conditional import StackConditional
from micmac.sampling.kernels import acceptance, hamiltonian_step
from micmac.sampling.pulls import Pull, pull_of
from micmac.sampling.softplus import Chart
from micmac.sampling.state import Sampler, State
from micmac.sampling.surrogate import Coordinates, Missed, Sketch, fit_missed
from micmac.sky.scatter import SedScatter

# Given eta, the parameters have gone half way to its own. Turning far over-relaxes that.
TURN = (0.7 * np.pi, 1.1 * np.pi)
# Where the sketch is poor, only a short move is accepted. So a share of them are short.
_SHORT_SHARE, _SHORT_TURN = 0.1, 0.3
N_LEAPFROGS = 48


def eta_power(
    conditional: StackConditional, scatter: SedScatter, *, rng: np.random.Generator
) -> tuple[Array, int]:
    """The power of eta's pull, and the solver's steps. Eta is Sigma^-1 times simulated data."""
    simulated = conditional.simulated(rng=rng)
    solution = simulated.mean(tighter=1)
    return pull_of(simulated, scatter, solution.value).power(), solution.steps


class MovedSpectra(NamedTuple):
    state: State
    wiener: Array  # (2 n_fields, n_modes), for that state
    acceptance: float
    steps: int  # of eta's solve


def _conditional(sampler: Sampler, state: State) -> tuple[StackConditional, SedScatter]:
    posterior, approximation = (
        sampler.posterior.at(state.scatter),
        sampler.approximation(state.amplitudes),
    )
    assert posterior.scatter is not None
    return stack_conditional(
        posterior, state.elements, approximation, sampler.settings
    ), posterior.scatter


def _guess(pull: Pull, conditional: StackConditional, scatter: SedScatter, near: Array) -> Array:
    sky = pull.filter_for(conditional.approximation.covariance, scatter)
    return np.vstack([sky, near[len(sky) :]])


class _Anchor(NamedTuple):
    """The data's pull at the reference point's spectra, for a state's elements."""

    pull: Pull
    wiener: Array
    coordinates: Coordinates
    point: Array


def _anchor(sampler: Sampler, state: State) -> _Anchor:
    reference = sampler.reference
    conditional, scatter = _conditional(
        sampler, state._replace(amplitudes=reference.amplitudes, scatter=reference.scatter)
    )
    wiener = reference.transport.mean(conditional.approximation, state.elements)
    coordinates = Coordinates(sampler.posterior.spectrum, scatter.spectra, state.amplitudes)
    point = coordinates.point(reference.amplitudes, reference.scatter)
    return _Anchor(pull_of(conditional, scatter, wiener), wiener, coordinates, point)


def measure_missed(sampler: Sampler, state: State) -> Missed:
    """What the sketch lacks: the curvature of the modes that the mask cuts through."""
    anchor, reference, probes = _anchor(sampler, state), sampler.reference, []
    for point in anchor.point + reference.spectra_metric.T:
        amplitudes, parameters = anchor.coordinates.parameters(point)
        there, moved = _conditional(
            sampler, state._replace(amplitudes=amplitudes, scatter=parameters)
        )
        wiener = there.mean(_guess(anchor.pull, there, moved, anchor.wiener)).value
        probes.append(pull_of(there, moved, wiener))
    return fit_missed(anchor.pull, probes, reference.transport.coupling.sky_fraction)


def move_spectra(
    sampler: Sampler, state: State, wiener: Array | None, *, rng: np.random.Generator
) -> MovedSpectra:
    """`wiener` is the filter for `state`, if it is known.

    The sketch is made at the reference point's spectra, so it does not depend on those it moves.
    """
    reference, anchor = sampler.reference, _anchor(sampler, state)
    here, scatter = _conditional(sampler, state)
    if wiener is None:
        wiener = here.mean(_guess(anchor.pull, here, scatter, anchor.wiener)).value
    power, steps = eta_power(here, scatter, rng=rng)
    coordinates, missed = (
        anchor.coordinates,
        Missed(reference.missed_modes, reference.missed_curvature),
    )
    sketch = Sketch(coordinates, anchor.pull, power, missed)
    start = coordinates.point(state.amplitudes, state.scatter)
    chart = Chart(anchor.point, reference.spectra_metric, coordinates.exponents)
    angle = rng.uniform(*TURN) * state.scatter_reach[0]
    angle *= _SHORT_TURN if rng.random() < _SHORT_SHARE else 1
    shift, _ = hamiltonian_step(
        chart.action(sketch, start), len(start), angle, N_LEAPFROGS, rng=rng
    )
    if not shift.any():
        return MovedSpectra(state, wiener, 0.0, steps)
    end = chart.shifted(start, shift)
    amplitudes, parameters = coordinates.parameters(end)
    proposed = state._replace(amplitudes=amplitudes, scatter=parameters)
    there, moved = _conditional(sampler, proposed)
    fields = there.mean(_guess(pull_of(here, scatter, wiener), there, moved, wiener)).value
    exact = there.value(fields) - here.value(wiener)
    probability = float(acceptance(exact - sketch.data_term(end) + sketch.data_term(start)))
    if rng.random() < probability:
        return MovedSpectra(proposed, fields, probability, steps)
    return MovedSpectra(state, wiener, probability, steps)
