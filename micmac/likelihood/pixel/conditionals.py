"""The fields given everything else: the CMB alone, or the stack."""

from dataclasses import replace

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.likelihood.pixel.approximation import Approximation, rough_coupling, with_other_fields
from micmac.likelihood.pixel.conditional import CmbConditional, single_precision_will_do
from micmac.likelihood.pixel.posterior import Posterior
from micmac.likelihood.pixel.stack import Stack
from micmac.likelihood.pixel.stack_conditional import StackConditional
from micmac.sphere.stacked import ExactTransform, fast_transform

Conditional = CmbConditional | StackConditional

# Steps grow with the fields' signal-to-noise ratio, and scatter can far outshine the CMB.
_MORE_STEPS_WITH_SCATTER = 10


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
        settings.max_solver_steps * (_MORE_STEPS_WITH_SCATTER if posterior.scatter else 1),
    )


def stack_at(posterior: Posterior, elements: Array, *, exact: bool = False) -> Stack:
    harmonics, cells = posterior.harmonics, posterior.cells
    transform = ExactTransform(harmonics) if exact else fast_transform(harmonics, cells.hits > 0)
    columns = posterior.mixing.matrices(elements)[cells.region, :, 1:]
    return Stack(posterior.fields, cells, columns, transform, cells.whitened)


def stack_conditional(
    posterior: Posterior, elements: Array, approximation: Approximation, settings: SamplerSettings
) -> StackConditional:
    cmb = cmb_conditional(posterior, elements, approximation.of_cmb_alone, settings)
    exact = not single_precision_will_do(approximation, cmb.tolerance)
    return StackConditional(stack_at(posterior, elements, exact=exact), approximation, cmb)


def conditional_at(
    posterior: Posterior, elements: Array, approximation: Approximation, settings: SamplerSettings
) -> Conditional:
    build = stack_conditional if posterior.is_stacked else cmb_conditional
    return build(posterior, elements, approximation, settings)


def fresh_conditional(
    posterior: Posterior, elements: Array, amplitudes: Array, settings: SamplerSettings
) -> Conditional:
    """With an approximation that is made for this B."""
    coupling = rough_coupling(posterior.harmonics, posterior.clean(elements).weight)
    covariance = posterior.spectrum.covariance(amplitudes)
    if posterior.is_stacked:
        coupling = with_other_fields(coupling, stack_at(posterior, elements), covariance)
    return conditional_at(posterior, elements, Approximation(covariance, coupling), settings)


def without_fields(posterior: Posterior, conditional: Conditional, fields: Array) -> Posterior:
    """For the data less these fields, but for the CMB. Less a draw of them, the noise is white."""
    if isinstance(conditional, CmbConditional):
        return posterior
    cells = posterior.cells
    cells = cells.with_data(cells.stokes() - conditional.stack.channel_maps(fields))
    return replace(posterior, cells=cells, excess=None, scatter=None)
