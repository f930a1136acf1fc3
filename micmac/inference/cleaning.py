"""The cleaning that a fit calls for, from the maps' description and the fit's summary.

It takes the posterior's mean of the mixing matrix, the SED scatter and the calibration. So it is
the same for every method.
"""

from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import Settings
from micmac.data.beam import pixel_window
from micmac.data.matched_maps import matching
from micmac.data.observation import Observation, changed, within
from micmac.data.windows import B
from micmac.likelihood.pixel.cells import group_into_cells
from micmac.linear.cleaning import Cleaning, total_weights
from micmac.linear.separation import separate, separate_with_scatter
from micmac.records import Summary
from micmac.sky.mixing import MixingForm, form_for
from micmac.sky.scatter import moments_named, scatter_spectra
from micmac.sphere.transforms import Harmonics

_SAMPLED_PIXELS = 256  # at which the noise's colour is worked out, where cells differ in it


class FittedCleaning(NamedTuple):
    cleaning: Cleaning
    form: MixingForm
    variance: Array  # (npix,) uK^2: of the noise in the cleaned CMB's Q or U
    channel_variance: Array  # (n_channels, npix) uK^2: likewise, in the matched maps
    scatter_vectors: Array  # V, (n_channels, n_fields) uK_CMB


def _calibration(summary: Any) -> list[Array]:
    """The mean angles, gains and noise levels, each (n_channels,)."""
    count = len(summary["fit"]["channels"])
    held = {"angles": 0.0, "gains": 1.0, "noise_levels": 1.0}
    return [np.full(count, summary[k]["mean"] if k in summary else v) for k, v in held.items()]


def _matrices(summary: Summary, form: MixingForm, gains: Array) -> Array:
    """The mean B of calibrated maps, (n_regions, n_channels, n_components)."""
    mean = np.array(summary["mixing"]["mean"])
    matrices = np.tile(form.constant, (len(mean), 1, 1))
    matrices[:, form.free_channels, 1 : 1 + len(form.pivots)] = mean
    if summary["method"] == "bandpowers":  # its SEDs are fitted as the channels see them
        matrices[..., np.unique(form.columns)] /= gains[:, None]
    return matrices


def _scatter(summary: Summary, beam: Array) -> tuple[Array, Array]:
    """V, (n_channels, n_fields), and the root of the fields' BB, (n_ell, n_fields, n_fields)."""
    if not (record := summary.get("sed_scatter")):
        return np.zeros((len(summary["fit"]["channels"]), 0)), np.zeros((len(beam), 0, 0))
    spectra = scatter_spectra(moments_named(record["fields"]), np.arange(len(beam)).clip(2), beam)
    mean = np.array([record["parameters"][name]["mean"] for name in spectra.names])
    return np.transpose(record["vectors"]), spectra.root(mean)[:, B]


def _filters(observation: Observation, summary: Summary) -> tuple[Array, Array, Array]:
    """The channels' gains (n_channels, 2, n_ell), the beam that they lead to, and a taper on it.

    There are no gains if the maps were not filtered.
    """
    size, config = 3 * observation.nside, summary["config"]
    match, preparation = (
        matching(observation, (config["lmin"], config["lmax"])),
        summary.get("preparation", {}),
    )
    beam = match.beam * np.sqrt(match.lowest[B])
    if not preparation.get("filtered"):
        fine, coarse = (
            pixel_window(n, size - 1) for n in (observation.delivered[0].nside, observation.nside)
        )
        averaging = coarse / fine
        return np.zeros((0, 2, size)), beam * averaging, np.ones(size)
    transfer = np.pad(preparation["transfer"], (0, size))[:size]
    taper = np.divide(transfer, beam, out=np.zeros(size), where=beam > 0)
    return match.gains(observation, config["lmax"])[0], beam, taper


def fitted_cleaning(observation: Observation, summary: Summary, region: Array) -> FittedCleaning:
    """For the observation as it was delivered, at the analysis's nside.

    `region` (npix,) gives each pixel's mixing matrix, and is negative where it was not analysed.
    """
    observation = within(observation, region >= 0)
    harmonics = Harmonics(observation.nside, 2, 3 * observation.nside - 1)
    settings = Settings(
        **{k: v for k, v in summary["config"].items() if k in Settings.model_fields}
    )
    form, (angles, gains, levels) = form_for(observation, settings), _calibration(summary)
    filters, beam, taper = _filters(observation, summary)

    # Each channel's N_ell is its `white` variance in a pixel, over the pixel density, times this.
    colours = np.array([noise.relative(harmonics.lmax) for noise in observation.noises])
    if len(filters):
        colours *= filters[:, B].clip(1e-6) ** 2

    def whole(spectra: Array, white: Array | float) -> Array:
        """The sum over all the modes of a pixel, of which the finest are `white` if unfiltered."""
        finest = 0.0 if len(filters) else white
        return (
            finest
            + ((spectra * taper**2).T - finest).T[..., 2:] @ harmonics.multiplicity / harmonics.npix
        )

    white, totals = observation.variance * (levels / gains)[:, None] ** 2, whole(colours, 1.0)
    cells = group_into_cells(changed(observation, variance=white * totals[:, None]), region)
    matrices, (vectors, root) = _matrices(summary, form, gains), _scatter(summary, beam)
    separation, observed = cells.separate(matrices), observation.mask

    by_multipole = np.zeros((0, form.constant.shape[1], len(gains)))
    if root.size or np.ptp(colours / totals[:, None], axis=0).max() > 1e-9:
        noise = white[:, observed].mean(axis=1) * colours.T / harmonics.pixel_density
        mean_mixing = np.average(separation.mixing, 0, cells.n_pixels)
        operator = separate_with_scatter(mean_mixing, 1 / noise, vectors @ root).operator
        of_components, standard = np.split(
            operator[..., : len(gains)], [mean_mixing.shape[1]], axis=1
        )
        by_multipole = np.concatenate([of_components, root @ standard], axis=1)

    pixels = np.flatnonzero(observed)[:: -(-observed.sum() // _SAMPLED_PIXELS)]
    sampled = separate(separation.mixing[cells.cell[pixels]], 1 / (white[:, pixels].T * totals))
    weights = total_weights(sampled, by_multipole, len(beam))
    colour = np.einsum("plkc,cp,cl->kl", weights**2, white[:, pixels], colours)
    colour /= np.diagonal(sampled.covariance, axis1=1, axis2=2).sum(axis=0)[:, None]
    plain = np.einsum("pkc,cp->k", sampled.operator**2, white[:, pixels]) / np.einsum(
        "pkk->k", sampled.covariance
    )
    variance = np.diagonal(separation.covariance, axis1=1, axis2=2)[cells.cell].T / np.where(
        observed, cells.hits, np.nan
    )
    cleaning = Cleaning(
        observation.frequencies,
        np.array([delivered.nside for delivered in observation.delivered]),
        angles,
        gains,
        filters * taper,
        np.where(observed, cells.cell, -1),
        cells.region,
        cells.inverse_noise,
        matrices,
        by_multipole,
        beam * taper,
        (np.nanmean(variance, axis=1, keepdims=True) * colour * taper**2).T
        / harmonics.pixel_density,
    )
    return FittedCleaning(
        cleaning, form, variance[0] * whole(colour, plain)[0], white * totals[:, None], vectors
    )
