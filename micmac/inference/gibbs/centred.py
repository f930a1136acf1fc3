"""The paper's moves, which hold the CMB still."""

import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.amplitudes import centred_action, draw_bands
from micmac.inference.gibbs.elements import metropolis_sweep
from micmac.inference.gibbs.kernels import metropolis_each
from micmac.inference.gibbs.state import DrawnCmb, Moved, Sampler, State
from micmac.model.posterior import Correction


def move_amplitudes(
    sampler: Sampler, state: State, drawn: DrawnCmb, *, rng: np.random.Generator
) -> Moved:
    spectrum, cmb = sampler.posterior.spectrum, drawn.value
    if spectrum.bands:
        return Moved(draw_bands(spectrum, cmb, rng=rng), cmb, np.full(len(spectrum.names), np.nan))
    action = centred_action(spectrum, cmb)
    amplitudes, accepted = metropolis_each(action, state.amplitudes, state.amplitude_steps, rng=rng)
    return Moved(amplitudes, cmb, accepted)


def move_elements(
    sampler: Sampler, state: State, correction: Correction, cmb: Array, *, rng: np.random.Generator
) -> Moved:
    cmb_map = sampler.posterior.harmonics.synthesis(cmb)
    elements, accepted = metropolis_sweep(
        sampler.posterior, state.elements, cmb_map, correction, state.element_steps, rng=rng
    )
    return Moved(elements, cmb, accepted)
