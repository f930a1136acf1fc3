"""The correction term, -ln|1 + C~^1/2 Y^T w Y C~^1/2|, through the paper's latent eta."""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.likelihood.pixel.cells import Cells
from micmac.likelihood.pixel.conditional import CmbConditional
from micmac.likelihood.pixel.posterior import Correction, Posterior
from micmac.linear.separation import separate_with_scatter
from micmac.sphere.transforms import Isotropic


class EtaDraw(NamedTuple):
    eta: Array  # (2, n_modes)
    slopes: Array  # (n_cells,): an unbiased estimate of the log-determinant's slope in ln w
    steps: int


def slopes_of(fiducial: CmbConditional, cells: Cells, draw: Array) -> Array:
    """`EtaDraw.slopes`, from a draw of the conditional with C~ for C, and no data."""
    return cells.total(fiducial.weight * (fiducial.harmonics.synthesis(draw) ** 2).sum(axis=0))


def draw_eta(fiducial: CmbConditional, cells: Cells, *, rng: np.random.Generator) -> EtaDraw:
    """Draw eta and solve for it once, with that same conditional."""
    solution, source = fiducial.draw_with_source(0.0, rng=rng)
    eta = fiducial.approximation.covariance.function(np.sqrt) @ source
    return EtaDraw(eta, slopes_of(fiducial, cells, solution.value), solution.steps)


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
    posterior: Posterior, elements: Array, covariance: Isotropic
) -> tuple[float, Array]:
    """What the correction leaves of the fields' own determinant, and its gradient in the elements.

    Without scatter it is ln|C + N_c| - ln|C~ + N_c|. Each region is taken as a share of an even,
    full sky. That is rough under a mask, but the term is zero at the fiducial spectra and varies
    slowly with B.
    """
    mixing, fiducial = posterior.mixing, posterior.spectrum.fiducial
    used = np.any(covariance.blocks != fiducial, axis=(1, 2)) | bool(posterior.scatter)
    (ours, by_ours), (base, by_base) = (
        _log_determinant(posterior, elements, blocks, posterior.scatter_columns(fiducial=f), used)
        for blocks, f in ((covariance.blocks, False), (fiducial, True))
    )
    gradient = (by_ours - by_base)[:, mixing.form.rows, mixing.form.columns]
    return ours - base, mixing.sum_by_element(gradient)


def _log_determinant(
    posterior: Posterior, elements: Array, cmb: Array, scatter: Array, used: Array
) -> tuple[float, Array]:
    """Over the `used` multipoles, but for a term free of the spectra; and its gradient in B."""
    cells, harmonics = posterior.cells, posterior.harmonics
    area = cells.by_region(cells.n_pixels)
    weight = cells.by_region(cells.total(cells.hits)[:, None] * cells.inverse_noise) / area[:, None]
    colour = 1 + (0 if posterior.excess is None else posterior.excess.T[used])
    mixing = posterior.mixing.matrices(elements)[:, None]
    separation = separate_with_scatter(
        mixing, weight[:, None] * harmonics.pixel_density / colour, scatter[used]
    )
    modes = np.outer(area / harmonics.npix, harmonics.multiplicity[used])
    total = np.linalg.eigvalsh(cmb[used]) + separation.cmb_variance[..., None]
    by_noise = modes * (1 / total).sum(axis=-1)
    value = np.log(total).sum(axis=-1)
    gradient = (
        -2 * (by_noise[..., None] * separation.cmb_weights).mT @ separation.covariance[:, :, 0]
    )
    if scatter.size:
        value -= 2 * np.linalg.slogdet(separation.covariance)[1]
        gradient += 4 * np.einsum("rl,rlkc->rck", modes, separation.operator)
    return float(np.vdot(modes, value)), gradient
