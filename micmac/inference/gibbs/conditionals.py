"""The fields given everything else: the CMB alone if the noise is white, or else the stack."""

from dataclasses import replace

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.inference.gibbs.approximation import Approximation, rough_coupling, with_noise_fields
from micmac.inference.gibbs.cmb import CmbConditional, single_precision_will_do
from micmac.inference.gibbs.stack import StackConditional
from micmac.model.posterior import Posterior
from micmac.model.stack import Stack
from micmac.sphere.stacked import ExactTransform, fast_transform

Conditional = CmbConditional | StackConditional


def cmb_conditional(
    posterior: Posterior, elements: Array, approximation: Approximation, settings: SamplerSettings
) -> CmbConditional:
    """As if the noise were white."""
    # The solver's error sits in modes along the mask's edge, whose number grows as lmax.
    tolerance, cleaned = settings.tolerance * posterior.harmonics.lmax, posterior.clean(elements)
    return CmbConditional(
        posterior.harmonics,
        cleaned.cmb,
        cleaned.weight,
        approximation,
        tolerance,
        settings.max_solver_steps,
    )


def stack_at(posterior: Posterior, elements: Array, *, exact: bool = False) -> Stack:
    assert posterior.noise is not None
    harmonics, cells = posterior.harmonics, posterior.cells
    transform = ExactTransform(harmonics) if exact else fast_transform(harmonics, cells.hits > 0)
    columns = posterior.mixing.matrices(elements)[cells.region, :, 1:]
    return Stack(posterior.noise, cells, columns, transform)


def stack_conditional(
    posterior: Posterior, elements: Array, approximation: Approximation, settings: SamplerSettings
) -> StackConditional:
    cmb = cmb_conditional(posterior, elements, approximation.of_cmb_alone, settings)
    exact = not single_precision_will_do(approximation, cmb.tolerance)
    return StackConditional(stack_at(posterior, elements, exact=exact), approximation, cmb)


def conditional_at(
    posterior: Posterior, elements: Array, approximation: Approximation, settings: SamplerSettings
) -> Conditional:
    build = stack_conditional if posterior.noise else cmb_conditional
    return build(posterior, elements, approximation, settings)


def fresh_conditional(
    posterior: Posterior, elements: Array, amplitudes: Array, settings: SamplerSettings
) -> Conditional:
    """With an approximation that is made for this B."""
    coupling = rough_coupling(posterior.harmonics, posterior.clean(elements).weight)
    covariance = posterior.spectrum.covariance(amplitudes)
    if posterior.noise:
        coupling = with_noise_fields(coupling, stack_at(posterior, elements), covariance)
    return conditional_at(posterior, elements, Approximation(covariance, coupling), settings)


def without_fields(posterior: Posterior, conditional: Conditional, fields: Array) -> Posterior:
    """For the data less these noise fields. Less a draw of them, the noise is white."""
    if isinstance(conditional, CmbConditional):
        return posterior
    cells = posterior.cells
    weight = cells.hits * cells.inverse_noise[cells.cell].T
    noise = conditional.stack.noise_maps(fields) / np.sqrt(np.where(weight > 0, weight, 1))[:, None]
    return replace(posterior, cells=cells.with_data(cells.stokes() - noise), noise=None)
