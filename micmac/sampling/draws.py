"""Draws of the fields and of eta, for a chain's state."""

from dataclasses import replace

import numpy as np

from micmac.arrays import Array
from micmac.likelihood.pixel.conditional import CmbConditional
from micmac.likelihood.pixel.conditionals import cmb_conditional, conditional_at
from micmac.likelihood.pixel.correction import EtaDraw, draw_eta, slopes_of
from micmac.sampling.state import DrawnFields, Sampler, State


def _carries_cmb(sampler: Sampler) -> bool:
    """Moves that hold the CMB still need a fresh one."""
    return sampler.settings.moves == "accelerated" and not sampler.posterior.spectrum.bands


def draw_fields(
    sampler: Sampler, state: State, last: Array | None = None, *, rng: np.random.Generator
) -> DrawnFields:
    """Afresh, or for the CMB alone from a `last` draw that goes with this state."""
    approximation = sampler.approximation(state.amplitudes)
    conditional = conditional_at(
        sampler.posterior.at(state.scatter), state.elements, approximation, sampler.settings
    )
    last = last if _carries_cmb(sampler) else None
    if last is not None and isinstance(conditional, CmbConditional) and conditional.is_masked:
        solution = conditional.redraw(last, rng=rng)
    else:
        guess = sampler.reference.transport.mean(approximation, state.elements)
        solution = conditional.draw(guess, rng=rng)
    return DrawnFields(solution.value, solution.steps, conditional)


def _fiducial(sampler: Sampler, elements: Array) -> CmbConditional:
    """With C~ for C, and no data."""
    posterior = sampler.posterior
    approximation = sampler.reference.transport.at(posterior.spectrum.fiducial_covariance)
    fiducial = cmb_conditional(posterior, elements, approximation, sampler.settings)
    return replace(fiducial, cleaned_map=0.0)


def draw_eta_at(sampler: Sampler, elements: Array, *, rng: np.random.Generator) -> EtaDraw:
    return draw_eta(_fiducial(sampler, elements), sampler.posterior.cells, rng=rng)


def mean_slopes(sampler: Sampler, elements: Array, *, rng: np.random.Generator) -> Array:
    """Those of the averaged correction. They see only the observed sky, so redraws will do."""
    fiducial = _fiducial(sampler, elements)
    draws, masked = [fiducial.draw(0.0, rng=rng).value], fiducial.is_masked
    while len(draws) < sampler.settings.eta_draws:
        solution = fiducial.redraw(draws[-1], rng=rng) if masked else fiducial.draw(0.0, rng=rng)
        draws.append(solution.value)
    return np.mean([slopes_of(fiducial, sampler.posterior.cells, a) for a in draws], axis=0)
