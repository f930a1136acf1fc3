"""What a move is given, and what it hands on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.likelihood.pixel.approximation import Approximation
from micmac.likelihood.pixel.conditionals import Conditional
from micmac.likelihood.pixel.posterior import Posterior
from micmac.sampling.reference import Reference


@dataclass(frozen=True)
class Sampler:
    """The same for every chain and iteration."""

    posterior: Posterior
    reference: Reference
    settings: SamplerSettings

    def at(self, scatter: Array) -> "Sampler":
        """With these parameters of the scatter."""
        return replace(self, posterior=self.posterior.at(scatter))

    def approximation(self, amplitudes: Array) -> Approximation:
        return self.reference.transport.at(self.posterior.spectrum.covariance(amplitudes))


class State(NamedTuple):
    """A chain's position and tuning. The fields are no part of it: each iteration draws them."""

    amplitudes: Array
    elements: Array
    amplitude_centres: Array  # where the posterior lies, for over-relaxation
    amplitude_steps: Array  # the standard deviation of each coordinate, or Metropolis steps
    element_steps: Array  # (1,) the leapfrog angle, or (n_elements,) Metropolis steps
    scatter: Array = np.zeros(0)  # its parameters
    scatter_reach: Array = np.ones(1)  # the share of a whole turn that their move takes


class DrawnFields(NamedTuple):
    """A draw of the CMB and any other fields, with the conditional that it came from."""

    value: Array  # (2 n_fields, n_modes)
    steps: int
    conditional: Conditional


class Moved(NamedTuple):
    values: Array
    fields: Array  # (2 n_fields, n_modes), the draw that goes with them
    acceptance: Array  # shaped like the move's steps; NaN where nothing could be rejected
