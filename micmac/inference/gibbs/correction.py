"""The correction term, -ln|1 + C~^1/2 Y^T w Y C~^1/2|, through the paper's latent eta."""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.cmb import CmbConditional
from micmac.model.posterior import Correction, Posterior
from micmac.model.separation import Cells, separate
from micmac.model.stack import NoiseFields
from micmac.sphere.transforms import Isotropic


class EtaDraw(NamedTuple):
    eta: Array  # (2, n_modes)
    slopes: Array  # (n_cells,): an unbiased estimate of the log-determinant's slope in ln w
    steps: int


def draw_eta(fiducial: CmbConditional, cells: Cells, *, rng: np.random.Generator) -> EtaDraw:
    """Draw eta and solve for it once; `fiducial` is the conditional with C~ for C, and no data."""
    solution, source = fiducial.draw_with_source(0.0, rng=rng)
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


def determinant_ratio(
    posterior: Posterior, noise: NoiseFields, elements: Array, covariance: Isotropic
) -> tuple[float, Array]:
    """What the correction leaves of the fields' own determinant, and its gradient in the elements.

    It is ln|C + N_c| - ln|C~ + N_c|. Each region is taken as a share of an even, full sky. That is
    rough under a mask, but the term is zero at C = C~ and varies slowly with B.
    """
    cells, mixing, spectrum = posterior.cells, posterior.mixing, posterior.spectrum
    used = np.any(covariance.blocks != spectrum.fiducial, axis=(1, 2))
    area = cells.by_region(cells.n_pixels)
    weight = cells.by_region(cells.total(cells.hits)[:, None] * cells.inverse_noise) / area[:, None]
    inverse_noise = weight[:, None] * spectrum.harmonics.pixel_density / (1 + noise.excess.T[used])
    separation = separate(mixing.matrices(elements)[:, None], inverse_noise)
    modes = np.outer(area / spectrum.harmonics.npix, spectrum.harmonics.multiplicity[used])
    ours, fiducial = (
        np.linalg.eigvalsh(blocks[used]) + separation.cmb_variance[..., None]
        for blocks in (covariance.blocks, spectrum.fiducial)
    )
    by_noise = modes * (1 / ours - 1 / fiducial).sum(axis=-1)
    gradient = (
        -2 * (by_noise[..., None] * separation.cmb_weights).mT @ separation.covariance[:, :, 0]
    )
    value = np.vdot(modes, np.log(ours / fiducial).sum(axis=-1))
    return float(value), mixing.sum_by_element(gradient[:, mixing.form.rows, mixing.form.columns])
