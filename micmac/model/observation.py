"""The data d and its noise N."""

from dataclasses import dataclass, field

import healpy as hp
import numpy as np

from micmac.arrays import Array

MIN_PIXELS = 8  # on the observed sky, and in a patch


@dataclass(frozen=True)
class Observation:
    """Q/U maps in RING order and the COSMO convention, with channels by ascending frequency.

    The noise is white, equal in Q and U, and independent between pixels and channels. Values
    outside `observed` are never read.
    """

    frequencies: Array  # (n_channels,) GHz
    maps: Array  # (n_channels, 2, npix) uK_CMB
    variance: Array  # (n_channels, npix) uK_CMB^2
    observed: Array  # (npix,) bool
    transfer: Array | None = None  # beam times pixel window, from ell = 0
    frame: str | None = None  # G, C or E
    labels: dict[str, str] = field(default_factory=dict)  # provenance, copied to every output
    notes: tuple[str, ...] = ()  # what was done to the files on the way in

    @property
    def nside(self) -> int:
        return int(hp.npix2nside(self.observed.size))

    @property
    def channel_names(self) -> list[str]:
        """Frequencies as text; a second channel at 145 GHz is '145#2'."""
        plain = [f"{frequency:g}" for frequency in self.frequencies]
        repeats = [plain[:i].count(name) for i, name in enumerate(plain)]
        return [f"{name}#{n + 1}" if n else name for name, n in zip(plain, repeats, strict=True)]


def pixel_variance(depth: float, hits: Array) -> Array:
    """uK^2 per pixel, from the depth (uK arcmin) of the most-hit pixel; inf where hits <= 0."""
    side = hp.nside2resol(hp.npix2nside(hits.size), arcmin=True)
    with np.errstate(divide="ignore"):
        return (depth / side) ** 2 / (np.where(hits > 0, hits, 0.0) / np.nanmax(hits))
