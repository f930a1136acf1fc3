"""The search for the reference point, which comes before the first draw."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.likelihood.pixel.approximation import Approximation
from micmac.likelihood.pixel.conditionals import fresh_conditional, stack_conditional
from micmac.likelihood.pixel.posterior import Posterior, no_correction
from micmac.linear.newton import descend, hessian_of, inverse_root, newton_descent
from micmac.sampling.draws import draw_fields, mean_slopes
from micmac.sampling.moves.amplitudes import carry_amplitudes
from micmac.sampling.moves.elements import CollapsedAction, carried_action
from micmac.sampling.moves.spectra import eta_power, measure_missed
from micmac.sampling.pulls import pull_of
from micmac.sampling.reference import Reference, freeze, with_slopes
from micmac.sampling.state import Sampler, State
from micmac.sampling.surrogate import Coordinates, Sketch

MAX_ROUNDS = 8
SPECTRA_STEPS = 3  # in each round


def find_reference(
    posterior: Posterior, elements: Array, amplitudes: Array, settings: SamplerSettings
) -> Reference:
    """Alternate Newton steps on the elements and draws of the amplitudes until both settle."""
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(0,)))
    leaks, spectra = None, None
    for _ in range(MAX_ROUNDS):
        if posterior.scatter:
            spectra = typical_spectra(posterior, elements, amplitudes, settings, rng=rng)
            posterior, amplitudes = posterior.centred_at(spectra.scatter), spectra.amplitudes
        reference, leaks = freeze(posterior, elements, amplitudes, settings, leaks)
        if spectra:
            reference = replace(reference, scatter=spectra.scatter, spectra_metric=spectra.metric)
        sampler = Sampler(posterior, reference, settings)
        elements, gain = _best_elements(sampler)
        if not spectra or posterior.spectrum.bands:
            amplitudes = _typical_amplitudes(sampler, elements, rng)
        moved = reference.coordinates(amplitudes - reference.amplitudes)
        drift = max(np.mean((moved / reference.amplitude_sd) ** 2), spectra.drift if spectra else 0)
        if gain < 4 + len(elements) / 10 and drift < 6:
            break
    else:
        reference = replace(reference, settled=False)
    if posterior.scatter:
        missed = measure_missed(sampler, _state_at(reference, reference.transport.elements))
        reference = replace(reference, missed_modes=missed.modes, missed_curvature=missed.curvature)
    if settings.correction != "averaged" or not elements.size or posterior.is_stacked:
        return reference
    assert leaks is not None
    return with_slopes(reference, posterior, leaks, mean_slopes(sampler, elements, rng=rng))


class TypicalSpectra(NamedTuple):
    amplitudes: Array
    scatter: Array
    metric: Array  # as `Reference.spectra_metric`
    drift: float  # the mean square of the last step, in standard deviations


def typical_spectra(
    posterior: Posterior,
    elements: Array,
    amplitudes: Array,
    settings: SamplerSettings,
    *,
    rng: np.random.Generator,
) -> TypicalSpectra:
    """Step to the mode given a fresh eta, a few times. Each step halves the way to the centre."""
    assert posterior.scatter is not None
    scatter, wiener = posterior.scatter, None
    coordinates = Coordinates(posterior.spectrum, scatter.spectra, amplitudes)
    points = [coordinates.point(amplitudes, scatter.parameters)]
    coupling = fresh_conditional(posterior, elements, amplitudes, settings).approximation.coupling
    for _ in range(SPECTRA_STEPS):
        amplitudes, parameters = coordinates.parameters(points[-1])
        approximation = Approximation(posterior.spectrum.covariance(amplitudes), coupling)
        conditional = stack_conditional(posterior.at(parameters), elements, approximation, settings)
        wiener, here = conditional.mean(wiener, tighter=1).value, scatter.at(parameters)
        power = eta_power(conditional, here, rng=rng)[0]
        sketch = Sketch(coordinates, pull_of(conditional, here, wiener), power)
        points.append(newton_descent(sketch, points[-1], max_steps=30, tolerance=1e-3).point)
    hessian = hessian_of(sketch, points[-1])
    metric, step = np.sqrt(2) * inverse_root(hessian), points[-1] - points[-2]
    drift = float(np.mean(np.linalg.solve(metric, step) ** 2))
    return TypicalSpectra(*coordinates.parameters(np.mean(points[-2:], axis=0)), metric, drift)


def _best_elements(sampler: Sampler) -> tuple[Array, float]:
    """The elements' mode, without the two determinants (they nearly cancel), and the gain."""
    transport, metric = sampler.reference.transport, sampler.reference.metric
    approximation = sampler.approximation(sampler.reference.amplitudes)
    action = carried_action(sampler.posterior, transport, approximation, 0.0, no_correction)
    if sampler.posterior.is_stacked:
        # Bright scatter absorbs nearly all of a leak: the transport's mean is then too stiff.
        solving = sampler.posterior.scatter is not None
        action = CollapsedAction(sampler, sampler.reference.amplitudes, solving=solving)
    if not transport.elements.size:
        return transport.elements, 0.0
    return descend(
        action,
        transport.elements,
        lambda _, gradient: metric.step(metric.whiten_gradient(gradient)) / 2,
        max_steps=25,
        tolerance=0.5,
    )[:2]


def _state_at(reference: Reference, elements: Array) -> State:
    amplitudes, sd = reference.amplitudes, reference.amplitude_sd
    return State(amplitudes, elements, amplitudes, sd, np.ones(1), reference.scatter)


def _typical_amplitudes(sampler: Sampler, elements: Array, rng: np.random.Generator) -> Array:
    """The mean of two draws, by a move that can travel far."""
    state, draws = _state_at(sampler.reference, elements), []
    for _ in range(2):
        drawn = draw_fields(sampler, state, rng=rng)
        draws.append(carry_amplitudes(sampler, state, drawn, rng=rng, slice_share=1).values)
        state = state._replace(amplitudes=draws[-1])
    return np.mean(draws, axis=0)
