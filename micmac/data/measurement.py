"""Bandpowers from maps: the pure E and B spectra between all the channels, in bins.

The window is the root of the hits, times a taper at the mask's edge. Each multipole is scaled so
that a flat C_ell would give itself, and is weighted by its number of modes,

    nu_ell = (2 ell + 1) <q>^2 / <q^2>

where q is the variance that each pixel adds. For ordinary modes this is <w^2>^2 / <w^4> of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from micmac.arrays import Array, recall
from micmac.config.settings import Settings
from micmac.data.band_limit import held_multipoles, planck_e_modes
from micmac.data.bandpowers import Bandpowers, bandpowers_of
from micmac.data.binning import bin_shares
from micmac.data.matched_maps import MatchedMaps, matched_maps
from micmac.data.multipoles import multipole_ranges
from micmac.data.observation import MIN_PIXELS, Observation, channel_names
from micmac.data.pure_spectra import (
    PureSpectra,
    hits_of,
    leaked_power,
    noise_of_splits,
    pure_spectra,
)
from micmac.data.windows import FIELDS, B, E, Windows
from micmac.errors import InputError
from micmac.sphere.apodisation import pure_windows
from micmac.sphere.pseudo import mixing_kernel
from micmac.sphere.pure import shared_power, spin_factors, white_response
from micmac.sphere.transforms import Harmonics

HIGHEST_BY_DEFAULT = 300  # lmax: the tensors have died away by then, and lensing has been measured
APODISATION = 6.0  # degrees; docs/map-bandpowers.md shows what others do to sigma(r)
_FEWEST_MODES = 15  # in a bin, which has a few foregrounds to measure
_ROOM = 0.1  # of the noise: the least power that any combination of the splits' maps is left with


class Measurement(NamedTuple):
    bandpowers: Bandpowers
    maps: MatchedMaps
    spectra: PureSpectra
    apodisation: float  # degrees
    held: tuple[int, int]  # the multipoles of the CMB that the maps hold
    shares: Array  # (n_bins, n_ell): of each multipole of `spectra`, the share in each bin
    weights: Array  # the same, as they are averaged
    local: Array  # (3, npix): the windows times the rms of a cleaned map

    @property
    def modes(self) -> Array:
        assert self.bandpowers.modes is not None
        return self.bandpowers.modes


def measured_multipoles(nside: int, settings: Settings) -> tuple[int, int]:
    lmax = settings.lmax or min(2 * nside, max(HIGHEST_BY_DEFAULT, 2 * settings.lmin))
    return multipole_ranges(nside, settings.model_copy(update={"lmax": lmax}))[0]


def measure(observation: Observation, settings: Settings) -> Measurement:
    """At the observation's nside, and within its mask. It needs no CMB spectra."""
    maps = matched_maps(observation, measured_multipoles(observation.nside, settings))
    apodisation = settings.apodisation or APODISATION
    spectra, local = _through_window(maps, maps.observation.mask, apodisation)
    if isinstance(settings.marginalise, tuple):
        held = settings.marginalise
    elif settings.marginalise:
        held = 2, 3 * observation.nside - 1
    else:
        held = held_multipoles(maps, spectra)
    ells, (lmin, lmax) = spectra.harmonics.ells, maps.multipoles
    used, modes = (ells >= lmin) & (ells <= lmax), _modes(local, spectra.harmonics)
    if modes[used].sum() < _FEWEST_MODES:
        raise InputError(
            f"the mask leaves only {modes[used].sum():.0f} pure B modes from lmin to lmax; raise "
            "`lmax` or `nside`, or take more sky"
        )
    shares = np.pad(
        bin_shares(ells[used], modes[used], _FEWEST_MODES), [(0, 0), (lmin - 2, ells[-1] - lmax)]
    )
    return _binned(maps, spectra, apodisation, held, shares, local)


def multipoles_seen(observation: Observation, settings: Settings) -> tuple[int, int]:
    """The first and the last of the CMB's that the pixel method has to model."""
    informing = multipole_ranges(observation.nside, settings)[0]
    if informing == (2, 3 * observation.nside - 1):
        return informing
    try:
        maps = matched_maps(observation, informing)
        spectra, _ = _through_window(
            maps, maps.observation.mask, settings.apodisation or APODISATION
        )
    except InputError:  # too little sky to tell
        return informing
    return held_multipoles(maps, spectra, above_by_default=False)


def measure_within(whole: Measurement, region: Array) -> Measurement:
    """Again, in the same bins, on a part (npix,) of the observed sky."""
    spectra, local = _through_window(whole.maps, region, whole.apodisation)
    return _binned(whole.maps, spectra, whole.apodisation, whole.held, whole.shares, local)


def _through_window(
    maps: MatchedMaps, region: Array, apodisation: float
) -> tuple[PureSpectra, Array]:
    """A cleaned map is taken as half lensing and half noise, for its variance in each pixel."""
    hits = hits_of(maps)
    windows = recall(
        pure_windows, region, np.sqrt(hits).astype(np.float32), np.radians(apodisation)
    )
    if (np.abs(windows[0]) > np.sqrt(hits) / 2).sum() < MIN_PIXELS:
        raise InputError(
            f"the footprint is too thin for a taper of {apodisation:g} degrees, or of three pixels "
            f"at nside {maps.observation.nside}; lower `apodisation`, or raise `nside`"
        )
    return pure_spectra(maps, windows), windows * np.sqrt(1 + 1 / hits)


def _modes(local: Array, harmonics: Harmonics) -> Array:
    """nu_ell."""
    mean, squares = (
        white_response(local, harmonics.lmax),
        shared_power(local, local, harmonics.lmax),
    )
    return harmonics.multiplicity * mean[2:] ** 2 / squares[2:]


def overlap(first: Measurement, second: Measurement) -> Array:
    """The correlation between two windows' bandpowers of one sky, (n_bins,)."""
    pairs = [(first, second), (first, first), (second, second)]
    lmax = first.spectra.harmonics.lmax
    both, one, other = (shared_power(a.local, b.local, lmax)[2:] for a, b in pairs)
    return first.weights @ (both / np.sqrt(one * other))


def _binned(
    maps: MatchedMaps,
    spectra: PureSpectra,
    apodisation: float,
    held: tuple[int, int],
    shares: Array,
    local: Array,
) -> Measurement:
    observation, count = maps.observation, len(maps.maps)
    weights = shares * _modes(local, spectra.harmonics)
    modes = weights.sum(axis=1)
    weights /= modes[:, None]
    response = spectra.kernel @ maps.transfer[B]
    scaled = np.divide(weights, response, out=np.zeros_like(weights), where=weights > 0)
    power, noise = _power_and_noise(maps, spectra, scaled)
    field, names = np.repeat([E, B], count), channel_names(observation)
    lmin, lmax = maps.multipoles
    notes = [f"The maps hold no CMB below ell = {lmin}, so neither does the model."] * (held[0] > 2)
    notes += [f"The maps hold no CMB above ell = {lmax}, so neither does the model."] * (
        held[1] == lmax < 3 * observation.nside - 1
    )
    bandpowers = bandpowers_of(
        source="the maps' bandpowers",
        names=tuple(f"{name}_{letter}" for letter in FIELDS for name in names),
        field=field,
        channel=np.tile(np.arange(count), 2),
        bands=observation.bands,
        power=power,
        noise=noise,
        fiducial=None,
        windows=_windows(maps, spectra, held, scaled),
        spectra=np.column_stack(np.triu_indices(len(field))),
        covariance=None,
        modes=modes,
        likelihood="wishart",
        bin_coupling=recall(_bin_coupling, local, shares, weights),
        notes=(*observation.notes, *notes),
    )
    return Measurement(bandpowers, maps, spectra, apodisation, held, shares, weights, local)


def _power_and_noise(maps: MatchedMaps, spectra: PureSpectra, scaled: Array) -> tuple[Array, Array]:
    """What a map-maker leaks from E into B counts as noise, and is measured from the E modes.

    With n splits, the noise is measured too. That adds to the errors, as a noise higher by
    sqrt(n / (n - 1)) would. So this `noise` only sets the weights, and cannot bias the power.
    """
    splits, count = np.tile([len(own) for own in maps.maps], 2), len(maps.maps)
    modelled = spectra.noise[..., None] * np.eye(2 * count)
    signal = spectra.power - modelled * (splits == 1) - noise_of_splits(spectra)
    noise = modelled * np.sqrt(splits / (splits - 1).clip(1))
    leakage = np.sqrt(maps.leakage[:, spectra.harmonics.ells].T)
    leakage = leakage[:, :, None] * leakage[:, None, :]
    signal[:, count:, count:] -= leakage * signal[:, :count, :count]
    noise[:, count:, count:] += leakage * spectra.power[:, :count, :count]
    signal, noise = np.tensordot(scaled, signal, 1), np.tensordot(scaled, noise, 1)
    if splits.max() > 1:  # with few modes, a difference can outweigh its map
        lowest = np.array([eigvalsh(s, n)[0] for s, n in zip(signal, noise, strict=True)])
        noise *= np.maximum(1, _ROOM - lowest)[:, None, None]
    return signal, noise


def _windows(
    maps: MatchedMaps, spectra: PureSpectra, held: tuple[int, int], scaled: Array
) -> Windows:
    """What the pixel grid leaks of the CMB's E modes is spread over the multipoles as BB is."""
    ells, count = np.arange(maps.transfer.shape[1]), len(maps.maps)
    transfer = maps.transfer * ((ells >= held[0]) & (ells <= held[1]))
    own, e_modes = scaled @ spectra.kernel * transfer[:, None], planck_e_modes(len(ells))
    leaked = recall(leaked_power, spectra.windows, transfer[E] * e_modes, spectra.harmonics.lmax)
    leak = own[E] * (scaled @ leaked / (own[E] @ e_modes))[:, None]
    weights = np.array([0 * leak, *own, leak])
    stop = np.flatnonzero(weights.any(axis=(0, 1)))[-1] + 1
    rows = np.kron([[[1, 0], [0, 3]], [[0, 0], [0, 2]]], np.ones((count, count), int))
    return Windows(ells[held[0] : stop], weights[..., held[0] : stop], rows)


def _bin_coupling(local: Array, shares: Array, weights: Array) -> Array:
    """As `Bandpowers.bin_coupling`. A bin's variance is spread by the mixing kernel of its q."""
    lmax = shares.shape[1] + 1
    counted, squares = shares * (2 * np.arange(2, lmax + 1) + 1), np.abs(local) ** 2
    factors = weights @ spin_factors(lmax).T[2:] ** 2
    rows = [
        own @ mixing_kernel(f @ squares, lmax)[2:, 2:]
        for own, f in zip(counted, factors, strict=True)
    ]
    counts = counted.sum(axis=1)
    return rows @ shares.T / np.sqrt(np.outer(counts, counts))
