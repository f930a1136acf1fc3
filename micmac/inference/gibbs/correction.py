"""The correction term, -ln|1 + C~^1/2 Y^T w Y C~^1/2|, through the paper's latent eta."""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.cmb import CmbConditional
from micmac.model.posterior import Correction
from micmac.model.separation import Cells


class EtaDraw(NamedTuple):
    eta: Array  # (2, n_modes)
    slopes: Array  # (n_cells,): an unbiased estimate of the log-determinant's slope in ln w
    steps: int


def draw_eta(fiducial: CmbConditional, cells: Cells, *, rng: np.random.Generator) -> EtaDraw:
    """Draw eta and solve for it once; `fiducial` is the conditional with C~ in place of C."""
    solution, source = fiducial.draw(0.0, 0.0, rng=rng)
    power = (fiducial.harmonics.synthesis(solution.value) ** 2).sum(axis=0)
    eta = fiducial.approximation.covariance.function(np.sqrt) @ source
    return EtaDraw(eta, cells.total(fiducial.weight * power), solution.steps)


def averaged_correction(slopes: Array) -> Correction:
    """The log-determinant as a linear function of ln w, with slopes averaged over many eta."""
    return lambda weight: (-slopes * np.log(weight), -slopes)


def sampled_correction(slopes: Array, weight_at_draw: Array) -> Correction:
    """The paper's eta^T A^-1 eta, to first order in the change of w since eta was drawn."""

    def correction(weight: Array) -> tuple[Array, Array]:
        term = -slopes * weight / weight_at_draw
        return term, term

    return correction
