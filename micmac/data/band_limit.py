"""Whether maps hold the CMB outside lmin to lmax. Real ones do, and the paper's simulations do not.

A window mixes those multipoles into the first and the last bins, so the theory has to know.
"""

import numpy as np

from micmac.arrays import Array
from micmac.data.matched_maps import MatchedMaps
from micmac.data.planck import planck_yardstick
from micmac.data.pure_spectra import PureSpectra
from micmac.sphere.pseudo import mode_share

_NEAR = 12  # multipoles outside each end that are looked at
_SURELY = 3.0  # sigma: how far their E modes have to fall short
# Where they are presumed absent, they have to show at so many sigma, and at this share of their
# expected power.
_BEYOND_DOUBT, _LEAST_SHARE = 6.0, 0.2


def held_multipoles(
    maps: MatchedMaps, spectra: PureSpectra, *, above_by_default: bool = True
) -> tuple[int, int]:
    """The first and the last, judged by the E modes of the combination of least variance.

    Where the maps leave it in doubt, those below lmin count as held, and so may those above lmax.
    """
    (lmin, lmax), count, ells = maps.multipoles, len(maps.maps), spectra.harmonics.ells
    power, noise = spectra.power[:, :count, :count], spectra.noise[:, :count]
    modes = spectra.harmonics.multiplicity * mode_share(spectra.windows[0].real)
    inside = (ells >= lmin) & (ells <= lmax)
    total = np.tensordot(modes * inside, power, 1) + np.diag(modes * inside @ noise)
    weights = np.linalg.solve(total, np.ones(count))
    weights /= weights.sum()
    e_modes = maps.transfer[0] * planck_e_modes(maps.transfer.shape[1])
    source = np.arange(len(e_modes))

    def lacks(near: Array, kept: Array, *, by_default: bool) -> bool:
        """Whether these multipoles are nearer to what the `kept` ones alone would put in them."""
        whole, cut = (spectra.kernel @ (e_modes * own) for own in (1, kept))
        cleaned_noise = noise @ weights**2
        measured, presumed = weights @ power @ weights - cleaned_noise, whole if by_default else cut
        weight = near * modes * (whole - cut) / (presumed + cleaned_noise) ** 2
        gap, short = weight @ (whole - cut), weight @ (whole - measured)
        if by_default:
            return bool(short > max(gap / 2, _SURELY * np.sqrt(2 * abs(gap))))
        return bool(gap - short <= max(_LEAST_SHARE * gap, _BEYOND_DOUBT * np.sqrt(2 * abs(gap))))

    below, above = (ells < lmin) & (ells >= lmin - _NEAR), ells > lmax
    return (
        lmin if lacks(below, source >= lmin, by_default=True) else 2,
        lmax if lacks(above, source <= lmax, by_default=above_by_default) else len(e_modes) - 1,
    )


def planck_e_modes(size: int) -> Array:
    """Planck 2018's EE from ell = 0, (size,) in uK^2; held at its last value past its end."""
    table = planck_yardstick().scalar[0]
    return np.pad(table, (0, size), mode="edge")[:size]
