"""The search for the reference point, which comes before the first draw."""

from dataclasses import replace

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.inference.gibbs.amplitudes import carry_amplitudes
from micmac.inference.gibbs.chain import draw_etas, draw_fields
from micmac.inference.gibbs.elements import carried_action, collapsed_action
from micmac.inference.gibbs.reference import Reference, freeze
from micmac.inference.gibbs.state import Sampler, State
from micmac.inference.solvers import descend
from micmac.model.posterior import Posterior, no_correction

MAX_ROUNDS = 8


def find_reference(
    posterior: Posterior, elements: Array, amplitudes: Array, settings: SamplerSettings
) -> Reference:
    """Alternate Newton steps on the elements and draws of the amplitudes until both settle."""
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(0,)))
    leaks = None
    for _ in range(MAX_ROUNDS):
        reference, leaks = freeze(posterior, elements, amplitudes, settings, leaks)
        sampler = Sampler(posterior, reference, settings)
        elements, gain = _best_elements(sampler)
        amplitudes = _typical_amplitudes(sampler, elements, rng)
        moved = reference.coordinates(amplitudes - reference.amplitudes)
        drift = np.mean((moved / reference.amplitude_sd) ** 2)
        if gain < 4 + len(elements) / 10 and drift < 6:
            break
    else:
        reference = replace(reference, settled=False)
    if settings.correction != "averaged" or not elements.size or posterior.noise:
        return reference
    etas = draw_etas(sampler, elements, settings.eta_draws, rng=rng)
    return replace(reference, slopes=np.mean([eta.slopes for eta in etas], axis=0))


def _best_elements(sampler: Sampler) -> tuple[Array, float]:
    """The elements' mode, without the two determinants (they nearly cancel), and the gain."""
    transport, metric = sampler.reference.transport, sampler.reference.metric
    approximation = sampler.approximation(sampler.reference.amplitudes)
    action = carried_action(sampler.posterior, transport, approximation, 0.0, no_correction)
    if sampler.posterior.noise:
        action = collapsed_action(sampler, sampler.reference.amplitudes, solving=False)
    if not transport.elements.size:
        return transport.elements, 0.0
    return descend(
        action,
        transport.elements,
        lambda _, gradient: metric.step(metric.whiten_gradient(gradient)) / 2,
        max_steps=25,
        tolerance=0.5,
    )[:2]


def _typical_amplitudes(sampler: Sampler, elements: Array, rng: np.random.Generator) -> Array:
    """The mean of two draws, by a move that can travel far."""
    reference = sampler.reference
    state = State(
        reference.amplitudes, elements, reference.amplitudes, reference.amplitude_sd, np.ones(1)
    )
    draws = []
    for _ in range(2):
        drawn = draw_fields(sampler, state, rng=rng)
        draws.append(carry_amplitudes(sampler, state, drawn, rng=rng, slice_share=1).values)
        state = state._replace(amplitudes=draws[-1])
    return np.mean(draws, axis=0)
