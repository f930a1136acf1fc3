"""Bandpowers in SACC files, as BBPower writes them.

Each channel is a tracer with a bandpass. The spectra have their noise and beams taken off, and
their windows act on C_ell. The noise and the fiducial model are further files of the same layout.
"""

from pathlib import Path
from typing import Any

import numpy as np

from micmac.arrays import Array
from micmac.config.bandpowers import BandpowerFiles
from micmac.data.band import Band
from micmac.data.bandpower_arrays import channels_of_maps, same_field_pairs
from micmac.data.bandpowers import Bandpowers, bandpowers_of
from micmac.data.released_band import released_band
from micmac.data.selection import channel_name
from micmac.data.units import is_blank, parse_unit
from micmac.data.windows import FIELDS, Windows, windows_of
from micmac.errors import InputError
from micmac.io.sacc_format import load_sacc, window_of
from micmac.io.text import locate

_TYPES = {
    f"{prefix}cl_{first}{second}": (first.upper(), second.upper())
    for prefix in ("", "cmb_polarization_")
    for first in "eb"
    for second in "eb"
}
_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
# What BBPower's pipeline and its examples call the data, the noise and the fiducial model.
_BESIDE = (("coadded", "noise", "fiducial"), ("coadd", "noise", "fid"))

Map = tuple[str, str]  # a tracer, and E or B


def sacc_files(entry: BandpowerFiles, folder: Path) -> dict[str, Path]:
    """By role. If neither is named, the noise and the fiducial model may lie beside the data."""
    roles = ("file", "noise", "fiducial", "covariance")
    files = {role: locate(name, folder) for role in roles if (name := getattr(entry, role))}
    path = files["file"]
    for data, *others in () if entry.noise or entry.fiducial else _BESIDE:
        beside = [path.with_name(path.name.replace(data, other)) for other in others]
        if data in path.name and all(other.is_file() for other in beside):
            return files | dict(zip(("noise", "fiducial"), beside, strict=True))
    return files


def read_sacc(entry: BandpowerFiles, folder: Path) -> tuple[Bandpowers, Path]:
    """Unchecked; and the file of its covariance."""
    files = sacc_files(entry, folder)
    path, data = files["file"], load_sacc(files["file"])
    if "coadded_total" in path.name:
        raise InputError(f"{path}: BBPower leaves the noise in this one; give its cells_coadded")
    maps, notes = _maps(data, path, entry.maps)
    places = _places(data, maps, path)
    field, pairs = np.array([FIELDS.index(letter) for _, letter in maps]), np.array(list(places))
    channels = {name: _channel(data.tracers[name], path) for name, _ in maps}
    factor = np.array([channels[name][1] for name, _ in maps])
    scale = np.outer(factor, factor)
    form = entry.likelihood or ("hamimeche_lewis" if "fiducial" in files else "gaussian")
    if form != "gaussian":
        _require_spectra(places, same_field_pairs(field), maps, path)
    ell = _multipoles(data, places, path)

    def same_layout(role: str) -> tuple[Any, dict[tuple[int, int], list[int]]]:
        if files.get(role, path) == path:
            return data, places
        other = load_sacc(files[role])
        own = _places(other, maps, files[role])
        _require_spectra(own, pairs, maps, files[role])
        found = _multipoles(other, own, files[role])
        if found.shape != ell.shape or not np.allclose(found, ell):
            raise InputError(f"{files[role]}: its bins are not those of {path.name}")
        return other, {pair: own[pair] for pair in places}

    roles = [role for role in ("file", "noise", "fiducial") if role in files]
    tables = {role: scale * _matrices(*same_layout(role), len(maps)) for role in roles}
    of_errors = files.get("covariance", path)
    each = np.tile(scale[*pairs.T], len(ell))
    covariance = _covariance(*same_layout("covariance"), of_errors) * each * each[:, None]
    notes += dict.fromkeys(note for *_, own in channels.values() for note in own)
    bandpowers = bandpowers_of(
        source=str(path),
        names=tuple(f"{name}_{letter}" for name, letter in maps),
        field=field,
        **channels_of_maps([channels[name][0] for name, _ in maps], field),
        power=tables["file"],
        noise=tables.get("noise"),
        fiducial=tables.get("fiducial"),
        windows=_windows(data, places, field, path),
        spectra=pairs,
        covariance=covariance,
        modes=None,
        likelihood=form,
        notes=(*notes, _form_note(files, form)),
        files=tuple(dict.fromkeys(files.values())),
    )
    return bandpowers, of_errors


def _form_note(files: dict[str, Path], form: str) -> str:
    note = f"{files['file'].name}: read with its noise and beams already taken off"
    if form == "gaussian":
        hint = "" if "fiducial" in files else "; `noise` and `fiducial` files give Hamimeche-Lewis"
        return f"{note}, for a Gaussian likelihood{hint}."
    others = " and ".join(files[role].name for role in ("noise", "fiducial") if role in files)
    return f"{note}, for a Hamimeche-Lewis likelihood with {others}."


def _ends(point: Any) -> list[Map]:
    """The two maps of a data point; none unless it is a spectrum of E and B."""
    letters = _TYPES.get(point.data_type)
    return list(zip(map(str, point.tracers), letters, strict=True)) if letters else []


def _maps(data: Any, path: Path, chosen: tuple[str, ...] | None) -> tuple[list[Map], list[str]]:
    """As their tracers first appear, with E before B."""
    present = dict.fromkeys(end for point in data.data for end in _ends(point))
    tracers = dict.fromkeys(name for name, _ in present)
    maps = [(name, letter) for name in tracers for letter in FIELDS if (name, letter) in present]
    if not maps:
        raise InputError(f"{path}: has no spectra of type cl_ee or cl_bb; it may be truncated")
    names = [f"{name}_{letter}" for name, letter in maps]
    if unknown := [
        name for name in chosen or () if name not in {*names, *map(channel_name, names)}
    ]:
        raise InputError(f"{path}: maps: unknown map {unknown[0]!r}; there are {' '.join(names)}")
    kept = [m for m, name in zip(maps, names, strict=True) if {name, m[0]} & {*(chosen or names)}]
    others = ", ".join(kind for kind in data.get_data_types() if kind not in _TYPES)
    return kept, [f"{path.name}: left out, as neither E nor B: {others}."] * bool(others)


def _places(data: Any, maps: list[Map], path: Path) -> dict[tuple[int, int], list[int]]:
    """The data points of each pair (i <= j) of maps, by rising multipole."""
    number = {one: i for i, one in enumerate(maps)}
    ordered: dict[tuple[int, int], list[int]] = {}
    for at, point in enumerate(data.data):
        if (ends := _ends(point)) and all(end in number for end in ends):
            if point.get_tag("ell") is None:
                raise InputError(f"{path}: a {point.data_type} has no `ell`")
            ordered.setdefault((number[ends[0]], number[ends[1]]), []).append(at)
    places: dict[tuple[int, int], list[int]] = {}
    for (i, j), points in sorted(ordered.items()):
        points.sort(key=lambda at: data.data[at].get_tag("ell"))
        first = places.setdefault((min(i, j), max(i, j)), points)
        ours, theirs = [[data.data[at].value for at in one] for one in (first, points)]
        if not (len(first) == len(points) and np.allclose(ours, theirs, atol=0, equal_nan=True)):
            raise InputError(f"{path}: has two different spectra of {_label(maps, (i, j))}")
    if not places:
        raise InputError(f"{path}: has no spectrum of the maps in use; it may be truncated")
    return dict(sorted(places.items()))


def _label(maps: list[Map], pair: tuple[int, int]) -> str:
    return " x ".join("_".join(maps[i]) for i in pair)


def _require_spectra(places: dict[Any, Any], pairs: Array, maps: list[Map], path: Path) -> None:
    if missing := [(i, j) for i, j in pairs if (i, j) not in places]:
        raise InputError(f"{path}: has no spectrum of {_label(maps, missing[0])}")


def _multipoles(data: Any, places: dict[Any, list[int]], path: Path) -> Array:
    first, *rest = ([data.data[at].get_tag("ell") for at in points] for points in places.values())
    if len(set(first)) < len(first):
        raise InputError(f"{path}: a spectrum has two bins at one multipole")
    if not all(len(ell) == len(first) and np.allclose(ell, first, rtol=0.05) for ell in rest):
        raise InputError(f"{path}: its spectra have different bins; all need the same")
    return np.array(first, float)


def _matrices(data: Any, places: dict[tuple[int, int], list[int]], count: int) -> Array:
    mean, (i, j) = data.mean, np.array(list(places)).T
    values = mean[np.array(list(places.values())).T]
    matrices = np.zeros((len(values), count, count))
    matrices[:, i, j] = matrices[:, j, i] = values
    return matrices


def _covariance(data: Any, places: dict[Any, list[int]], path: Path) -> Array:
    if not data.has_covariance():
        raise InputError(
            f"{path}: has no covariance, or is truncated; name its file as `covariance`"
        )
    dense, rows = data.covariance.dense, np.array(list(places.values())).T.ravel()
    if dense.shape != (len(data),) * 2:
        raise InputError(
            f"{path}: the covariance has the wrong size, {dense.shape}, for {len(data)} bandpowers"
        )
    return np.asarray(dense[np.ix_(rows, rows)], float)


def _channel(tracer: Any, path: Path) -> tuple[Band, float, list[str]]:
    """Its band, the factor from its unit to uK_CMB, and notes."""
    source = f"{path}: tracer {tracer.name}"
    if not hasattr(tracer, "bandpass"):
        raise InputError(f"{source} has no bandpass; it has to be a NuMap")
    if (to_ghz := _GHZ.get(str(tracer.nu_unit).lower())) is None:
        raise InputError(f"{source}: unknown nu_unit {tracer.nu_unit!r}")
    samples, response = (np.atleast_1d(v).astype(float) for v in (tracer.nu, tracer.bandpass))
    band = released_band(tracer.name, samples * to_ghz, response, source)
    if is_blank(tracer.map_unit):
        return band, 1.0, [f"{path.name}: a tracer with no map_unit is read as uK_CMB."]
    unit = parse_unit(str(tracer.map_unit))
    if unit is None or unit.power not in (1, 2):
        raise InputError(f"{source}: unknown map_unit {tracer.map_unit!r}; use uK_CMB or the like")
    notes = [] if unit.kind else [f"{path.name}: {tracer.map_unit} is read as CMB temperature."]
    return band, band.to_uk_cmb(unit), notes


def _windows(
    data: Any, places: dict[tuple[int, int], list[int]], field: Array, path: Path
) -> Windows:
    found = {
        (i, j): [window_of(data.data[at], path) for at in points]
        for (i, j), points in places.items()
        if field[i] == field[j]
    }
    if not found:
        raise InputError(f"{path}: has no spectra of type cl_ee or cl_bb for the maps in use")
    stop = 1 + max(ells[-1] for rows in found.values() for ells, _ in rows)
    terms = (
        (
            field[i],
            i,
            j,
            np.array([np.pad(1.0 * w, (ells[0], stop - 1 - ells[-1])) for ells, w in rows]),
        )
        for (i, j), rows in found.items()
    )
    whole = windows_of(np.arange(stop), len(field), terms)
    return whole.select(np.arange(len(field)), np.arange(whole.weights.shape[1]))
