"""The cleaned CMB map: the channels' best unbiased combination, for a given B."""

from dataclasses import replace

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.inference.gibbs.approximation import Approximation, rough_coupling
from micmac.inference.gibbs.conditionals import stack_conditional, without_fields
from micmac.model.posterior import Posterior
from micmac.model.separation import separate


def less_fitted_fields(
    posterior: Posterior, elements: Array, settings: SamplerSettings
) -> Posterior:
    """For the data less the noise fields that show in what no component explains.

    Least squares on what is left gives each component with the best weights at every multipole,
    and with no prior on the CMB.
    """
    if posterior.noise is None:
        return posterior
    cleaned = posterior.clean(elements)
    coupling = rough_coupling(posterior.harmonics, cleaned.weight)
    approximation = Approximation(posterior.spectrum.fiducial_covariance, coupling)
    conditional = stack_conditional(posterior, elements, approximation, settings)
    stack = replace(conditional.stack, columns=cleaned.separation.mixing)
    conditional = replace(conditional, stack=stack)
    source = stack.adjoint(stack.residual(np.zeros(stack.noise.scale.shape[::-1])).maps).T
    fields = conditional.solve(source).value
    return without_fields(posterior, conditional, fields)


def cleaned_noise(posterior: Posterior, elements: Array) -> Array:
    """The cleaned map's N_ell over its white level, at each modelled multipole, for the mean B."""
    if posterior.noise is None:
        return np.ones(len(posterior.harmonics.ells))
    cells, separation = posterior.cells, posterior.clean(elements).separation
    mixing, inverse_noise = (np.average(v, 0, cells.n_pixels) for v in separation[:2])
    coloured = separate(mixing, inverse_noise / (1 + posterior.noise.excess.T))
    return coloured.cmb_variance / separate(mixing, inverse_noise).cmb_variance
