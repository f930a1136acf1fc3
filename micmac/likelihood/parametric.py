"""The likelihood of parametric SEDs, with the components' maps fitted (Stompor et al. 2009).

    -2 ln L(beta_d, T_d, beta_s) = d^T P d

P projects off the CMB, the two laws of `sky/seds.py` and any known SEDs; `linear/separation.py`
defines it. The data enter only through their power between channels, in uK_CMB^2.
"""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.data.band import Bandpasses
from micmac.data.cross_power import cross_power
from micmac.data.observation import noise_excess
from micmac.likelihood.pixel.cells import Cells
from micmac.linear.separation import separate
from micmac.problem.maps import Problem
from micmac.sky.seds import synchrotron_and_dust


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


def whitened_residuals(sample: Sample, bands: Bandpasses, known_seds: Array, laws: Array) -> Array:
    """A vector whose square is d^T P d. `known_seds` are (n_channels, n_known)."""
    seds, (root, inverse_noise) = synchrotron_and_dust(bands, laws), sample
    mixing = np.column_stack([np.ones(len(seds)), seds, known_seds])
    residual = separate(mixing, inverse_noise).residual(root)
    return (residual * np.sqrt(inverse_noise)[..., None]).ravel()
