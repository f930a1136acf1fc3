"""A window for pure modes: it falls to zero at a mask's edge, and so does its slope."""

import healpy as hp
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from micmac.arrays import Array
from micmac.sphere.pure import spin_windows

_NARROWEST = 3.0  # pixel sides: a taper that the grid still resolves
_AROUND_HOLES = np.radians(1)  # the taper at a point source, which may be one of hundreds
_SMOOTHING = 2.5  # pixel sides: the FWHM that takes off the roughness of the pixels' distances
_INSET = 1.5  # pixel sides inside the edge, where the taper begins; the smoothing then stays inside


def _neighbours(pixels: Array) -> Array:
    """(8, n) for a mask's n true pixels. One that has seven neighbours is its own eighth."""
    own = np.flatnonzero(pixels)
    found = hp.get_all_neighbours(hp.npix2nside(pixels.size), own)
    return np.where(found < 0, own, found)


def depth_inside(observed: Array) -> Array:
    """Each pixel's angle in radians to the nearest one that is not observed, (npix,)."""
    if observed.all() or not observed.any():
        return np.pi * observed
    nside, around = hp.npix2nside(observed.size), np.unique(_neighbours(observed))
    tree = KDTree(np.transpose(hp.pix2vec(nside, around[~observed[around]])))
    chord = tree.query(np.transpose(hp.pix2vec(nside, np.flatnonzero(observed))))[0]
    depth = np.zeros(observed.size)
    depth[observed] = 2 * np.arcsin(chord.clip(max=2) / 2)
    return depth


def _holes(observed: Array, radius: float) -> Array:
    """The unobserved pixels whose connected piece is smaller than a disc of this radius."""
    ends = np.broadcast_arrays(np.flatnonzero(~observed), _neighbours(~observed))
    joined = ~observed[ends[1]]
    links = (np.ones(joined.sum(), bool), (ends[0][joined], ends[1][joined]))
    piece = sparse.csgraph.connected_components(sparse.coo_array(links, (observed.size,) * 2))[1]
    return ~observed & (np.bincount(piece)[piece] < observed.size * radius**2 / 4)


def _taper(observed: Array, width: float) -> Array:
    """x - sin(2 pi x) / 2 pi, for x from zero at the edge to one at `width` radians inside."""
    side = hp.nside2resol(hp.npix2nside(observed.size))
    x = ((depth_inside(observed) - _INSET * side) / max(width, _NARROWEST * side)).clip(0, 1)
    return np.where(observed.all(), 1.0, x - np.sin(2 * np.pi * x) / (2 * np.pi))


def pure_windows(observed: Array, weight: Array, width: float) -> Array:
    """`spin_windows` for a mask and a smooth weight, both (npix,), and a taper `width` in radians.

    Small holes get a narrow taper. The windows are zero outside the mask.
    """
    holes = ~observed if observed.all() else _holes(observed, width / 4)
    window = weight * _taper(observed | holes, width) * _taper(~holes, _AROUND_HOLES)
    side = hp.nside2resol(hp.npix2nside(observed.size))
    return spin_windows(window, _SMOOTHING * side) * observed
