"""Data with their noise fields and any scatter taken off, for what is built on white noise."""

from dataclasses import replace

import numpy as np

from micmac.arrays import Array
from micmac.data.observation import changed
from micmac.likelihood.pixel.conditionals import fresh_conditional, without_fields
from micmac.likelihood.pixel.posterior import Posterior
from micmac.problem.maps import Problem


def with_data_of(problem: Problem, posterior: Posterior) -> Problem:
    """With the maps of a posterior that has no fields left but the CMB."""
    observation = problem.observation
    if problem.excess is None and not problem.settings.sed_scatter:
        return problem
    white = observation.preparation and observation.preparation._replace(excess=None)
    return replace(
        problem, observation=changed(observation, maps=posterior.cells.stokes(), preparation=white)
    )


def whitened(problem: Problem, posterior: Posterior, elements: Array, amplitudes: Array) -> Problem:
    """Less a draw of the other fields. If the model holds here, the noise left is white."""
    if not posterior.is_stacked:
        return problem
    settings = problem.settings.sampler
    conditional = fresh_conditional(posterior, elements, amplitudes, settings)
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(4,)))
    draw = conditional.draw(conditional.mean().value, rng=rng).value
    return with_data_of(problem, without_fields(posterior, conditional, draw))
