"""One channel of an observation, and the checks that arrays and files both go through."""

from collections.abc import Callable
from typing import NamedTuple

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.errors import InputError
from micmac.model.beam import Beam


class Origin(NamedTuple):
    """Where a channel came from and how it was understood, for messages and the record."""

    file: str
    columns: str
    unit: str
    convention: str
    noise: str


class Channel(NamedTuple):
    frequency: float  # GHz
    maps: Array  # (2, npix) uK_CMB, RING and COSMO; NaN where there is no value
    variance: Array  # (npix,) uK_CMB^2; not finite where there is none
    beam: Beam
    origin: Origin


def pixel_variance(depth: float, hits: Array) -> Array:
    """uK^2 per pixel, from the depth (uK arcmin) of the most-hit pixel; inf where hits <= 0."""
    side = hp.nside2resol(hp.npix2nside(hits.size), arcmin=True)
    with np.errstate(divide="ignore"):
        return (depth / side) ** 2 / (np.where(hits > 0, hits, 0.0) / np.nanmax(hits))


def nside_of(values: Array, source: object) -> int:
    size = values.shape[-1]
    if not (size and hp.isnpixok(size) and hp.isnsideok(hp.npix2nside(size), nest=True)):
        raise InputError(f"{source}: {size} values are not a HEALPix map (12 x 4^n)")
    return int(hp.npix2nside(size))


def common_nside(maps: list[tuple[str, Array]]) -> int:
    nsides = {nside_of(values, name): name for name, values in maps}
    if len(nsides) > 1:
        listed = ", ".join(f"{name} has nside {nside}" for nside, name in nsides.items())
        raise InputError(f"the maps must share one nside: {listed}")
    return next(iter(nsides))


def without_markers(values: Array, marker: object = None) -> Array:
    """A copy in double precision, with NaN for UNSEEN, infinities and a file's own marker."""
    values = values.astype(float)
    for bad in hp.UNSEEN, marker:
        if isinstance(bad, int | float):
            values[np.isclose(values, bad, rtol=1e-5, atol=0)] = np.nan
    values[~np.isfinite(values)] = np.nan
    return values


def observed_by(
    mask: Array, source: str, place: Callable[[Array], Array], threshold: float = 0.5
) -> tuple[Array, list[str]]:
    """True where a mask, once placed on the maps' grid, reaches its threshold; and notes."""
    values = np.nan_to_num(mask)
    if np.all((values == 0) | (values == values.max())) and values.max() > 1:
        values /= values.max()
    if values.min() < -0.05 or values.max() > 1.05:
        raise InputError(
            f"{source}: a mask runs from 0 to 1, and this runs from {values.min():g} to "
            f"{values.max():g}; a hits map goes under `hits:`"
        )
    kept = place(values) >= threshold - 1e-9
    if not kept.any():
        raise InputError(f"{source}: the mask is empty; no pixel reaches {threshold:g}")
    if np.any((values > 0) & (values < 1)):
        return kept, [f"{source}: apodised; pixels of {threshold:g} or more count in full."]
    return kept, []


def relative_hits(hits: Array, source: object) -> Array:
    values = np.nan_to_num(hits)
    if values.max() <= 0 or values.min() < -1e-3 * values.max():
        raise InputError(f"{source}: hits must be positive somewhere and negative nowhere")
    return values.clip(0)


def whole_labels(labels: Array, source: object) -> Array:
    """Negative where there is none."""
    values = np.nan_to_num(labels, nan=-1)
    if np.any(values != np.round(values)) or np.abs(values).max() > 2**53:
        raise InputError(f"{source}: patch labels must be whole numbers")
    return values
