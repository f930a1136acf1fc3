"""From arrays as a notebook has them, with units or masks, to channels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import healpy as hp
import numpy as np
from astropy import units

from micmac.arrays import Array
from micmac.config.analysis import ChannelSettings, MapConventions
from micmac.config.base import MAX_CHANNELS, validate
from micmac.errors import InputError
from micmac.model.beam import Beam, normalised
from micmac.model.channels import (
    Channel,
    Origin,
    common_nside,
    nside_of,
    observed_by,
    pixel_variance,
    relative_hits,
    without_markers,
)
from micmac.model.units import Unit, understood
from micmac.sphere.regrid import resample


class GivenArrays(NamedTuple):
    """The arguments of `Observation`, which describes them."""

    maps: Any
    frequencies: Any
    depths: Any
    variance: Any
    mask: Any
    hits: Any
    beam: Any
    unit: Any


def channels_of(
    given: GivenArrays, conventions: MapConventions
) -> tuple[list[Channel], Array, list[str]]:
    """The channels, the pixels that the mask and hits leave observed, and notes."""
    by_depth, nested = given.depths is not None, conventions.ordering == "NEST"
    if by_depth == (given.variance is not None):
        raise InputError("Observation: give either `depths` or `variance`")
    if given.hits is not None and not by_depth:
        raise InputError("Observation: `hits` goes with `depths`; a `variance` has its own")
    frequencies = _for_each(given.frequencies, None, "frequencies")
    count = len(frequencies)
    names = [f"maps[{i}]" for i in range(count)]
    stokes = list(map(_stokes, _for_each(given.maps, count, "maps"), names))
    nside = common_nside([(name, maps) for name, (maps, _) in zip(names, stokes, strict=True)])
    defaults = (
        [given.unit] * count if np.ndim(given.unit) == 0 else _for_each(given.unit, count, "unit")
    )
    noises = (
        _for_each(given.depths, count, "depths")
        if by_depth
        else _for_each(given.variance, count, "variance")
    )
    hits, observed, notes = _coverage(given, nside, nested)
    beams, beam_notes = beams_of(given.beam, count)

    channels = []
    for i, name in enumerate(names):
        frequency = _setting("frequency", in_unit(frequencies[i], "GHz", name), name)
        (maps, own), default = stokes[i], str(defaults[i])
        unit, unit_notes = unit_of(own, default, 1, name)
        maps = _in_ring_order(maps, nested) * unit.to_uk_cmb(frequency)
        maps[1] *= -1 if conventions.convention == "IAU" else 1
        if by_depth:
            depth = _setting("depth", depth_of(noises[i], frequency, default, name), name)
            variance, noise = pixel_variance(depth, hits), "even" if given.hits is None else "hits"
        else:
            variance = _variance(noises[i], str(own or default), frequency, nside, name)
            variance, noise = _in_ring_order(variance, nested), "variance"
        origin = Origin(name, "Q, U", str(own or default), str(conventions.convention), noise)
        channels.append(Channel(frequency, maps, variance, beams[i], origin))
        notes += unit_notes
    return channels, observed, notes + beam_notes


def _coverage(given: GivenArrays, nside: int, nested: bool) -> tuple[Array, Array, list[str]]:
    """The relative hits, the observed pixels, and notes."""
    hits = np.ones(hp.nside2npix(nside))
    if given.hits is not None:
        hits = resample(relative_hits(one_map(given.hits, "hits", nested=nested), "hits"), nside)
    if given.mask is None:
        return hits, hits > 0, []
    kept, notes = mask_at(one_map(given.mask, "mask", nested=nested), nside)
    return hits, kept & (hits > 0), notes


def plain(values: Any, source: str) -> tuple[Array, Any]:
    """Numbers with NaN where they are masked, and the astropy unit that they had, if any."""
    if isinstance(values, list | tuple) and any(np.ndim(v) or hasattr(v, "unit") for v in values):
        rows, found = zip(*(plain(row, source) for row in values), strict=True)
        if len({str(unit) for unit in found}) > 1 or len({row.shape for row in rows}) > 1:
            raise InputError(f"{source}: its rows differ in unit or in length")
        return np.array(rows), found[0]
    data = values.data if np.ma.isMaskedArray(values) else getattr(values, "unmasked", values)
    try:
        numbers = np.array(getattr(data, "value", data))
        if numbers.dtype.kind == "c":
            raise TypeError
        numbers = without_markers(np.atleast_1d(numbers)).reshape(numbers.shape)
    except (TypeError, ValueError):
        raise InputError(f"{source}: expected an array of real numbers") from None
    numbers[np.broadcast_to(getattr(values, "mask", False), numbers.shape)] = np.nan
    return numbers, getattr(data, "unit", None)


def one_map(values: Any, source: str, *, nested: bool = False) -> Array:
    """A RING map (npix,) of plain numbers."""
    numbers = plain(values, source)[0]
    if numbers.ndim != 1:
        raise InputError(f"{source}: expected one map, of shape (npix,), not {numbers.shape}")
    nside_of(numbers, source)
    return _in_ring_order(numbers, nested)


def in_unit(value: Any, unit: str, source: str) -> Any:
    """A quantity as a number in `unit`. Anything else is left for validation to judge."""
    try:
        return value.to_value(unit) if hasattr(value, "unit") else value
    except units.UnitsError:
        raise InputError(f"{source}: {value.unit} cannot be converted to {unit}") from None


def unit_of(own: Any, default: str, power: int, source: str) -> tuple[Unit, list[str]]:
    """An array's astropy unit, or else the default; and a note if a kelvin is taken as CMB."""
    fallback = understood(default, source)
    unit = fallback._replace(power=power) if own is None else understood(str(own), source)
    if unit.power != power or fallback.power != 1:
        raise InputError(f"{source}: {own or default} is not a map's unit to the power {power}")
    if unit.kind or fallback.kind == "rj":
        return unit._replace(kind=unit.kind or "rj"), []
    return unit, [f"A unit of plain {own or default} is read as CMB temperature."]


def depth_of(depth: Any, frequency: float, default: str, source: str) -> Any:
    """In uK_CMB arcmin. A quantity may have any unit of a map, times any angle."""
    if not hasattr(depth, "unit"):
        return depth
    angle = next((base for base in depth.unit.bases if base.is_equivalent("arcmin")), None)
    if angle is None:
        raise InputError(f"{source}: a depth is in uK arcmin or the like, not in {depth.unit}")
    unit = unit_of(depth.unit / angle, default, 1, source)[0]
    return depth.value * angle.to("arcmin") * unit.to_uk_cmb(frequency)


def _for_each(values: Any, count: int | None, name: str) -> list[Any]:
    """One entry a channel."""
    try:
        entries = [] if isinstance(values, str | Mapping) else list(values)
    except TypeError:
        entries = []
    if not entries or len(entries) > MAX_CHANNELS or count not in (None, len(entries)):
        wanted = f"each of the {count} frequencies" if count else f"1 to {MAX_CHANNELS} channels"
        raise InputError(f"{name}: needs one entry for {wanted}, and has {len(entries)}")
    return entries


def _setting(key: str, value: Any, source: str) -> Any:
    value = (
        value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value
    )
    return getattr(validate(ChannelSettings, {key: value}, source), key)


def _stokes(maps: Any, name: str) -> tuple[Array, Any]:
    values, unit = plain(maps, name)
    if values.ndim != 2 or len(values) not in (2, 3):
        raise InputError(
            f"{name}: has shape {values.shape}; `maps` is (channel, Q/U or I/Q/U, pixel)"
        )
    return values[-2:], unit


def _in_ring_order(values: Array, nested: bool) -> Array:
    if not nested:
        return values
    return values[..., hp.ring2nest(hp.npix2nside(values.shape[-1]), np.arange(values.shape[-1]))]


def _variance(variance: Any, map_unit: str, frequency: float, nside: int, name: str) -> Array:
    source = f"the variance of {name}"
    values, own = plain(variance, source)
    if values.shape not in [(*rows, hp.nside2npix(nside)) for rows in ((), (2,), (3,))]:
        raise InputError(
            f"{source}: has shape {values.shape}; it needs the nside of its map, {nside}"
        )
    if np.any(values < 0):
        raise InputError(f"{source}: holds negative variances")
    values = np.atleast_2d(np.where(values > 0, values, np.nan))[-2:].mean(axis=0)
    return values * unit_of(own, map_unit, 2, source)[0].to_uk_cmb(frequency) ** 2


def mask_at(mask: Array, nside: int) -> tuple[Array, list[str]]:
    return observed_by(mask, "mask", lambda values: resample(values, nside))


def beams_of(beam: Any, count: int) -> tuple[list[Beam], list[str]]:
    """One for each channel, and notes. A list with a number for each is of FWHMs, unless near 1."""
    listed = np.iterable(beam) and not isinstance(beam, str | Mapping) and len([*beam]) == count
    if listed and all(hasattr(b, "unit") or np.ndim(b) or not 0 < b < 1.2 for b in beam):
        each = [_one_beam(one, f"beam[{i}]") for i, one in enumerate(beam)]
    else:
        each = [_one_beam(beam, "beam")] * count
    return [one for one, _ in each], [note for _, notes in each for note in notes]


def _one_beam(beam: Any, source: str) -> tuple[Beam, list[str]]:
    if np.ndim(beam):
        table = plain(beam, source)[0]
        if table.ndim != 1:
            raise InputError(f"{source}: expected b_ell of shape (lmax + 1,), not {table.shape}")
        table, notes = normalised(table, source, None)
        return Beam(table=table, source=source), notes
    fwhm = _setting("beam", in_unit(0.0 if beam is None else beam, "arcmin", source), source)
    if not isinstance(fwhm, float):
        raise InputError(f"{source}: expected a FWHM or an array of b_ell, not {beam!r}")
    return Beam(fwhm), []
