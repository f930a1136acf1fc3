"""The cleaned CMB map: the channels' best unbiased combination, for a given B."""

from dataclasses import replace

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.likelihood.pixel.approximation import Approximation, rough_coupling
from micmac.likelihood.pixel.conditionals import stack_conditional, without_fields
from micmac.likelihood.pixel.posterior import Posterior
from micmac.linear.separation import Separation, separate_with_scatter


def less_fitted_fields(
    posterior: Posterior, elements: Array, settings: SamplerSettings
) -> Posterior:
    """For the data less the fields that show in what no component explains.

    Least squares on what is left gives each component with the best weights at every multipole,
    and with no prior on the CMB.
    """
    if not posterior.is_stacked:
        return posterior
    cleaned = posterior.clean(elements)
    coupling = rough_coupling(posterior.harmonics, cleaned.weight)
    approximation = Approximation(posterior.spectrum.fiducial_covariance, coupling)
    conditional = stack_conditional(posterior, elements, approximation, settings)
    stack = replace(conditional.stack, columns=cleaned.separation.mixing)
    conditional = replace(conditional, stack=stack)
    source = stack.adjoint(stack.residual(np.zeros(stack.fields.scale.shape[::-1])).maps).T
    fields = conditional.solve(source).value
    return without_fields(posterior, conditional, fields)


def separation_by_multipole(posterior: Posterior, elements: Array) -> Separation:
    """For the mean B and the mean noise, in the units of C_ell. Any scatter counts as noise."""
    cells, separation = posterior.cells, posterior.clean(elements).separation
    mixing = np.average(separation.mixing, 0, cells.n_pixels)
    white = cells.total(cells.hits) @ cells.inverse_noise / cells.n_pixels.sum()
    colour = 1 + (0 if posterior.excess is None else posterior.excess.T)
    inverse_noise = white * posterior.harmonics.pixel_density / colour
    return separate_with_scatter(mixing, inverse_noise, posterior.scatter_columns())


def cleaned_noise(posterior: Posterior, elements: Array) -> Array:
    """The cleaned map's N_ell over its white level, at each modelled multipole."""
    if not posterior.is_stacked:
        return np.ones(len(posterior.harmonics.ells))
    white = replace(posterior, excess=None, scatter=None)
    noise, level = (separation_by_multipole(p, elements).cmb_variance for p in (posterior, white))
    return noise / level
