"""The likelihood of parametric SEDs."""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.data.cross_power import cross_power
from micmac.data.observation import noise_excess
from micmac.likelihood.pixel.cells import Cells
from micmac.problem.maps import Problem


class Sample(NamedTuple):
    """Data for a fit, in groups that each have one noise: cells, or multipoles."""

    root: Array  # (n_groups, n_channels, k): R R^T is the group's sum of d d^T
    inverse_noise: Array  # (n_groups, n_channels)


def sample_of(problem: Problem, cells: Cells, region: int) -> Sample:
    """Weights that ignored the colour of the noise would bias a fit, so that goes by multipole."""
    chosen = cells.region == region
    if noise_excess(problem.observation) is None:
        return Sample(cells.root[chosen], cells.inverse_noise[chosen])
    pixels = chosen[cells.cell] & (cells.hits > 0)
    power = cross_power(problem.observation, problem.spectrum.harmonics, pixels)
    root = np.concatenate(power.roots.swapaxes(0, 1), axis=-1)
    return Sample(root * np.sqrt(power.mode_share / power.sky_fraction), 1 / power.noise)
