"""Moving RING maps between resolutions and frames. NaN marks a pixel with no value."""

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.errors import InputError


def _children(values: Array, nside: int) -> Array:
    """(..., npix) as (..., npix at nside, sub-pixels)."""
    fine = hp.npix2nside(values.shape[-1])
    count = (fine // nside) ** 2
    nested = hp.ring2nest(nside, np.arange(hp.nside2npix(nside)))[:, None] * count + np.arange(
        count
    )
    return values[..., hp.nest2ring(fine, nested)]


def resample(values: Array, nside: int, *, labels: bool = False) -> Array:
    """Repeat a coarser map; average a finer one, or take its commonest label."""
    own = hp.npix2nside(values.size)
    if own == nside:
        return values
    if own < nside:
        parents = hp.ring2nest(nside, np.arange(hp.nside2npix(nside))) // (nside // own) ** 2
        return values[hp.nest2ring(own, parents)]
    if not labels:
        return _children(values, nside).mean(axis=1)
    ordered = np.sort(_children(values, nside), axis=1)
    position = np.arange(ordered.shape[1])
    changes = np.diff(ordered, axis=1, prepend=-np.inf) != 0
    run_length = position - np.maximum.accumulate(np.where(changes, position, 0), axis=1)
    return ordered[np.arange(len(ordered)), run_length.argmax(axis=1)]


def rotate(values: Array, source: str, target: str, *, labels: bool = False) -> Array:
    """A scalar map in another frame (G, C or E): interpolated, or by nearest pixel for labels."""
    if source == target:
        return values
    nside = hp.npix2nside(values.size)
    angles = hp.Rotator(coord=[target, source])(*hp.pix2ang(nside, np.arange(values.size)))
    return values[hp.ang2pix(nside, *angles)] if labels else hp.get_interp_val(values, *angles)


def average_stokes(maps: Array, nside: int) -> Array:
    """Average Q and U (2, npix) into larger pixels.

    Near the poles, north differs across a pixel, so each value is first carried to the centre.
    """
    fine = hp.npix2nside(maps.shape[-1])
    if fine == nside:
        return maps
    theta, phi = hp.pix2ang(fine, _children(np.arange(maps.shape[-1]), nside))
    theta0, phi0 = (x[:, None] for x in hp.pix2ang(nside, np.arange(hp.nside2npix(nside))))
    latitude_factor = np.cos((theta + theta0) / 2) / np.cos((theta - theta0) / 2)
    turn = 2 * np.arctan(latitude_factor * np.tan((phi - phi0) / 2))
    mean = (_children(maps[0] + 1j * maps[1], nside) * np.exp(2j * turn)).mean(axis=1)
    return np.array([mean.real, mean.imag])


def healpix_patches(patch_nside: int, nside: int) -> Array:
    """The RING number at `patch_nside` of each pixel; all zero for a `patch_nside` of 0."""
    if patch_nside > nside:
        raise InputError(f"patches: nside {patch_nside} is finer than the maps' nside {nside}")
    pixels = np.arange(hp.nside2npix(nside))
    if patch_nside == 0:
        return np.zeros_like(pixels)
    return hp.nest2ring(patch_nside, hp.ring2nest(nside, pixels) // (nside // patch_nside) ** 2)
