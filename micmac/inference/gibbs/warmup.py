"""Before the first draw: finding the reference point, dispersing chains, and tuning them."""

from dataclasses import replace

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.inference.gibbs import accelerated
from micmac.inference.gibbs.elements import carried_action
from micmac.inference.gibbs.iteration import Info, draw_cmb, draw_etas
from micmac.inference.gibbs.reference import Reference, freeze
from micmac.inference.gibbs.state import Sampler, State
from micmac.inference.newton import descend
from micmac.model.posterior import Posterior, no_correction

MAX_ROUNDS = 8
DISPERSION = 2.0  # of the chains' starting points, in posterior standard deviations
_TARGET_ACCEPTANCE = {"metropolis": 0.44, "hamiltonian": 0.8}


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
    if settings.correction != "averaged" or not elements.size:
        return reference
    etas = draw_etas(sampler, posterior.clean(elements), settings.eta_draws, rng=rng)
    return replace(reference, slopes=np.mean([eta.slopes for eta in etas], axis=0))


def _best_elements(sampler: Sampler) -> tuple[Array, float]:
    """The elements' mode, without the two determinants (they nearly cancel), and the gain."""
    transport, metric = sampler.reference.transport, sampler.reference.metric
    approximation = sampler.approximation(sampler.reference.amplitudes)
    action = carried_action(sampler.posterior, transport, approximation, 0.0, no_correction)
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
        cmb = draw_cmb(sampler, state, rng=rng)
        draws.append(
            accelerated.move_amplitudes(sampler, state, cmb, rng=rng, slice_share=1).values
        )
        state = state._replace(amplitudes=draws[-1])
    return np.mean(draws, axis=0)


def dispersed_start(sampler: Sampler, *, rng: np.random.Generator) -> State:
    reference, spectrum = sampler.reference, sampler.posterior.spectrum
    shift = DISPERSION * reference.amplitude_sd * rng.standard_normal(len(reference.amplitudes))
    shift = reference.shear @ shift
    while not spectrum.allows(reference.amplitudes + shift):
        shift /= 2
    centre = reference.transport.elements
    # Spread wide along every direction at once, hundreds of elements would start far out.
    width = np.sqrt(1 + (DISPERSION**2 - 1) * min(1, 30 / max(len(centre), 1)))
    elements = centre + reference.metric.step(width * rng.standard_normal(len(centre)))
    if sampler.settings.moves == "accelerated":
        element_steps = np.array([min(2.0, 6 / (1 + len(centre)) ** 0.25)])
    else:
        element_steps = np.sqrt((reference.metric.local**2).sum(axis=1))
    return State(
        reference.amplitudes + shift,
        elements,
        reference.amplitudes,
        reference.amplitude_sd,
        element_steps,
    )


def tune(sampler: Sampler, state: State, info: Info, iteration: int) -> State:
    """Adapt the steps after one warm-up iteration, by Robbins-Monro and running moments."""

    def adapted(steps: Array, acceptance: Array, kernel: str) -> Array:
        excess = np.nan_to_num(acceptance - _TARGET_ACCEPTANCE[kernel])
        return steps * np.exp(1.5 * excess / np.sqrt(iteration + 1))

    if sampler.settings.moves == "paper":
        element_steps = adapted(state.element_steps, info.element_acceptance, "metropolis")
    else:
        angle = adapted(state.element_steps, info.element_acceptance, "hamiltonian")
        element_steps = np.minimum(angle, 1.5 * accelerated.TURN[1])
    state = state._replace(element_steps=element_steps)

    if sampler.settings.moves == "paper" or sampler.posterior.spectrum.bands:
        steps = adapted(state.amplitude_steps, info.amplitude_acceptance, "metropolis")
        return state._replace(amplitude_steps=steps)
    share, offset = 1 / (iteration + 4), state.amplitudes - state.amplitude_centres
    variance = (1 - share) * (
        state.amplitude_steps**2 + share * sampler.reference.coordinates(offset) ** 2
    )
    return state._replace(
        amplitude_centres=state.amplitude_centres + share * offset,
        amplitude_steps=np.sqrt(variance),
    )
