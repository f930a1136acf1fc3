"""Which multipoles are modelled, and whether a table from ell = 0 has them."""

import numpy as np

from micmac.arrays import Array
from micmac.config.settings import Settings
from micmac.errors import InputError
from micmac.sphere.transforms import Harmonics


class TooShortError(InputError):
    """A table that ends below the last multipole of the model."""


def require_multipoles(source: object, values: Array, lmin: int, lmax: int) -> None:
    if values.shape[-1] <= lmax:
        raise TooShortError(
            f"{source}: too short: it ends at ell = {values.shape[-1] - 1}, and is needed up to "
            f"{lmax}"
        )
    for ell in range(lmin, lmax + 1):
        if not np.all(values[..., ell] >= 0):
            raise InputError(f"{source}: a value at ell = {ell} is missing or negative")


def multipole_ranges(nside: int, settings: Settings) -> tuple[tuple[int, int], Harmonics]:
    """The multipoles that inform the amplitudes, and all those that the model holds."""
    limit = 3 * nside - 1
    informing = (settings.lmin, settings.lmax or 2 * nside)
    if not isinstance(settings.marginalise, tuple):
        modelled = (2, limit) if settings.marginalise else informing
    else:
        modelled = settings.marginalise
    if max(informing[1], modelled[1]) > limit:
        raise InputError(
            f"lmax {max(informing[1], modelled[1])} is past 3 nside - 1 = {limit} at nside {nside}"
        )
    if informing[0] > informing[1]:
        raise InputError(f"lmin {informing[0]} is above lmax {informing[1]}")
    if modelled[0] > informing[0] or modelled[1] < informing[1]:
        raise InputError(f"marginalise: {list(modelled)} must enclose lmin and lmax {informing}")
    return informing, Harmonics(nside, *modelled)
