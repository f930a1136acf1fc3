"""What the `harmonic` method reports beside its draws: the maximum and the Fisher matrix."""

from typing import Any, NamedTuple

import jax
import numpy as np

from micmac.arrays import Array
from micmac.data.windows import B
from micmac.inference.maximum import sky_action
from micmac.likelihood.bandpower.compiled import compiled
from micmac.likelihood.bandpower.posterior import BandpowerLikelihood
from micmac.likelihood.bandpower.projected import Projected
from micmac.likelihood.bandpower.projected_gradient import value_and_gradient
from micmac.linear.newton import find_mode
from micmac.sky.cmb import SpectrumModel


class Peak(NamedTuple):
    maximum: Array  # the elements, the amplitudes, then any parameters of the scatter
    fisher: Array  # in the same order
    converged: bool


@compiled
def _hessian(likelihood: BandpowerLikelihood, values: Any) -> Any:
    """In the parameters themselves."""
    sky, data = likelihood

    def action(values: Any) -> Any:
        assert isinstance(data, Projected)
        parameters = sky.split(values)
        return data.action(sky, parameters, None, twice=True) + sky.prior_action(parameters)

    return jax.hessian(action)(values)


def harmonic_peak(likelihood: BandpowerLikelihood, spectrum: SpectrumModel, mode: Array) -> Peak:
    """The Fisher matrix is half the action's Hessian, but with its expectation for the amplitudes.

    At r = 0 the maximum may lie on the edge of the prior, where the observed curvature is no guide.
    """
    sky, data = likelihood
    assert isinstance(data, Projected)
    best = find_mode(sky_action(likelihood, value_and_gradient, 0.0), mode, sky.n_elements)
    elements, amplitudes, *_ = parameters = sky.constrain(best.point)[0]
    fisher = np.array(_hessian(likelihood, np.concatenate(parameters))) / 2
    own = slice(len(elements), len(elements) + len(amplitudes))
    noise = data.separation(sky, parameters).cmb_variance[:, B]
    fisher[own, own] = spectrum.fisher(amplitudes, noise)
    return Peak(np.concatenate(parameters), fisher, best.converged)
