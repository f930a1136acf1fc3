"""One Gibbs iteration: the CMB, the amplitudes, eta if it is sampled, then the mixing elements."""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs import accelerated, centred
from micmac.inference.gibbs.correction import (
    EtaDraw,
    averaged_correction,
    draw_eta,
    sampled_correction,
)
from micmac.inference.gibbs.reference import cmb_conditional
from micmac.inference.gibbs.state import DrawnCmb, Moved, Sampler, State
from micmac.model.posterior import Cleaned, Correction, no_correction


class Info(NamedTuple):
    cmb: Array  # (2, n_modes), a draw that goes with the new state
    eta: Array  # (2, n_modes), or empty
    solver_steps: int
    amplitude_acceptance: Array
    element_acceptance: Array


def iterate(sampler: Sampler, state: State, *, rng: np.random.Generator) -> tuple[State, Info]:
    moves = accelerated if sampler.settings.moves == "accelerated" else centred
    cmb = draw_cmb(sampler, state, rng=rng)
    amplitudes = moves.move_amplitudes(sampler, state, cmb, rng=rng)
    state = state._replace(amplitudes=amplitudes.values)

    correction, eta = _correction(sampler, cmb.cleaned, rng)
    elements = Moved(state.elements, amplitudes.cmb, np.full(len(state.element_steps), np.nan))
    if state.elements.size:
        elements = moves.move_elements(sampler, state, correction, amplitudes.cmb, rng=rng)
    steps = cmb.steps + eta.steps
    info = Info(elements.cmb, eta.eta, steps, amplitudes.acceptance, elements.acceptance)
    return state._replace(elements=elements.values), info


def draw_cmb(sampler: Sampler, state: State, *, rng: np.random.Generator) -> DrawnCmb:
    cleaned = sampler.posterior.clean(state.elements)
    approximation = sampler.approximation(state.amplitudes)
    conditional = cmb_conditional(
        sampler.posterior, cleaned.weight, approximation, sampler.settings
    )
    guess = sampler.reference.transport.mean(approximation, state.elements)
    solution, _ = conditional.draw(cleaned.cmb, guess, rng=rng)
    return DrawnCmb(solution.value, solution.steps, cleaned, conditional.coupling)


def draw_etas(
    sampler: Sampler, cleaned: Cleaned, count: int, *, rng: np.random.Generator
) -> list[EtaDraw]:
    posterior = sampler.posterior
    approximation = sampler.reference.transport.at(posterior.spectrum.fiducial_covariance)
    fiducial = cmb_conditional(posterior, cleaned.weight, approximation, sampler.settings)
    return [draw_eta(fiducial, posterior.cells, rng=rng) for _ in range(count)]


def _correction(
    sampler: Sampler, cleaned: Cleaned, rng: np.random.Generator
) -> tuple[Correction, EtaDraw]:
    if sampler.settings.correction == "sampled":
        (eta,) = draw_etas(sampler, cleaned, 1, rng=rng)
        return sampled_correction(eta.slopes, 1 / cleaned.separation.cmb_variance), eta
    slopes = sampler.reference.slopes
    correction = (
        no_correction if sampler.settings.correction == "none" else averaged_correction(slopes)
    )
    return correction, EtaDraw(np.zeros((2, 0)), slopes, 0)
