"""Choosing among the maps and bins of some bandpowers."""

import re
from collections.abc import Sequence

import numpy as np

from micmac.arrays import Array
from micmac.data.bandpowers import Bandpowers
from micmac.data.observation import changed
from micmac.data.windows import FIELDS
from micmac.errors import InputError


def channel_name(name: str) -> str:
    """A map's name without its field."""
    return re.sub(r"[_ -][EB]$", "", name)


def maps_named(bandpowers: Bandpowers, name: str | float, setting: str) -> Array:
    """Whether each map goes by this: its name, its channel's, its field, or its GHz."""
    names = bandpowers.names
    if isinstance(name, str):
        aliases = zip(names, map(channel_name, names), bandpowers.fields, strict=True)
        found = np.array([name in alias for alias in aliases])
    else:
        found = np.isclose(bandpowers.frequencies, name, rtol=1e-5, atol=0)
        found |= [channel_name(own) == f"{name:g}" for own in names]
    if not found.any() and name not in (*FIELDS,):
        listed = (
            f"{own} ({f:g} GHz)" for own, f in zip(names, bandpowers.frequencies, strict=True)
        )
        raise InputError(
            f"{bandpowers.source}: {setting}: unknown map {name!r}; there are {', '.join(listed)}"
        )
    return found


def select(
    bandpowers: Bandpowers, drop: Sequence[str | float] = (), lmin: int = 2, lmax: int | None = None
) -> Bandpowers:
    """Without the maps in `drop`, and with the bins whose mean multipole is from lmin to lmax."""
    kept = np.ones(len(bandpowers.names), bool)
    for name in drop:
        kept &= ~maps_named(bandpowers, name, "drop")
    if not kept.any():
        raise InputError(f"{bandpowers.source}: `drop` leaves no map")
    ell = np.round(bandpowers.ell, 6)
    outside = (ell < lmin) | (ell > (lmax or np.inf))
    if outside.all():
        raise InputError(
            f"{bandpowers.source}: no bin is centred from lmin = {lmin} to lmax = {lmax}; "
            f"their centres run from {ell.min():.1f} to {ell.max():.1f}"
        )
    return subset(bandpowers, np.flatnonzero(kept), np.flatnonzero(~outside))


# Of the maps' power in a bin. Past this, rounding swamps the Hamimeche-Lewis transform.
_WIDEST_RANGE = 1e10


def subset(bandpowers: Bandpowers, maps: Array, bins: Array) -> Bandpowers:
    """Those maps and bins, which are listed in rising order."""
    used = np.flatnonzero(np.isin(bandpowers.spectra, maps).all(axis=1))
    if not used.size:
        raise InputError(f"{bandpowers.source}: it has no spectrum between the maps in use")
    rows = (len(bandpowers.spectra) * bins[:, None] + used).ravel()
    channels, channel = np.unique(bandpowers.channel[maps], return_inverse=True)
    matrices = {
        name: values[np.ix_(bins, maps, maps)]
        for name in ("power", "noise", "fiducial")
        if (values := getattr(bandpowers, name)) is not None
    }
    covariance, modes, coupling = bandpowers.covariance, bandpowers.modes, bandpowers.bin_coupling
    if covariance is not None and len(rows) < len(covariance):
        covariance = covariance[np.ix_(rows, rows)]
    return changed(
        bandpowers,
        **matrices,
        names=tuple(bandpowers.names[i] for i in maps),
        field=bandpowers.field[maps],
        channel=channel,
        bands=tuple(bandpowers.bands[i] for i in channels),
        windows=bandpowers.windows.select(maps, bins),
        spectra=np.searchsorted(maps, bandpowers.spectra[used]),
        covariance=covariance,
        modes=None if modes is None else modes[bins],
        bin_coupling=None if coupling is None else coupling[np.ix_(bins, bins)],
    )


def within_precision(bandpowers: Bandpowers) -> Bandpowers:
    """Without the bins that rounding would swamp.

    Once a wide beam is divided out, that map's noise grows without end with ell.
    """
    if bandpowers.likelihood != "hamimeche_lewis" or bandpowers.noise is None:
        return bandpowers
    each = np.diagonal(bandpowers.power + bandpowers.noise, axis1=1, axis2=2)
    lost = each.max(axis=1) > _WIDEST_RANGE * each.min(axis=1)
    if not lost.any() or lost.all():
        return bandpowers
    note = (
        f"{lost.sum()} bins, from ell = {bandpowers.ell[lost].min():.0f} on, are left out: the "
        f"maps' power differs there by over {_WIDEST_RANGE:.0e}. To keep them, `drop` "
        f"{bandpowers.names[each[lost][0].argmax()]}."
    )
    kept = subset(bandpowers, np.arange(each.shape[1]), np.flatnonzero(~lost))
    return changed(kept, notes=(*bandpowers.notes, note))


def channel_labels(bandpowers: Bandpowers) -> list[str]:
    """What a message calls each channel: "93 GHz", or a release's own name, such as P353."""
    first = np.unique(bandpowers.channel, return_index=True)[1]
    names = (channel_name(bandpowers.names[i]) for i in first)
    return [name + " GHz" * bool(re.fullmatch(r"[\d.]+([#(]\d+\)?)?", name)) for name in names]
