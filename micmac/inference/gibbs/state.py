"""What a move is given, and what it hands on."""

from dataclasses import dataclass
from typing import NamedTuple

from micmac.arrays import Array
from micmac.config.settings import SamplerSettings
from micmac.inference.gibbs.cmb import Approximation
from micmac.inference.gibbs.reference import Reference
from micmac.model.posterior import Cleaned, Posterior
from micmac.sphere.coupling import Coupling


@dataclass(frozen=True)
class Sampler:
    """The same for every chain and iteration."""

    posterior: Posterior
    reference: Reference
    settings: SamplerSettings

    def approximation(self, amplitudes: Array) -> Approximation:
        return self.reference.transport.at(self.posterior.spectrum.covariance(amplitudes))


class State(NamedTuple):
    """A chain's position and tuning. The CMB is not part of it: each iteration draws it afresh."""

    amplitudes: Array
    elements: Array
    amplitude_centres: Array  # where the posterior lies, for over-relaxation
    amplitude_steps: Array  # the standard deviation of each coordinate, or Metropolis steps
    element_steps: Array  # (1,) the leapfrog angle, or (n_elements,) Metropolis steps


class DrawnCmb(NamedTuple):
    """A draw of the CMB, with what its solve knew of the present B."""

    value: Array  # (2, n_modes)
    steps: int
    cleaned: Cleaned
    coupling: Coupling


class Moved(NamedTuple):
    values: Array
    cmb: Array  # (2, n_modes), the draw that goes with them
    acceptance: Array  # shaped like the move's steps; NaN where nothing could be rejected
