"""One channel's Q and U from its file, in uK_CMB and the COSMO convention."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.analysis import Analysis, MapFile
from micmac.errors import InputError
from micmac.io.fits import HealpixFile, open_healpix
from micmac.io.units import KNOWN_UNITS, Unit, is_blank, parse_unit

_DECORATION = r"STOKES|POLARI[SZ]ATION|POL|MAP|SIGNAL|SKY|MEAN|[^A-Z0-9]"
_NAMELESS = r"(COLUMN|COL|FIELD|UNKNOWN|F|C)?\d*"


class Stokes(NamedTuple):
    maps: Array  # (2, npix), NaN where missing
    unit: Unit
    frame: str | None
    header_beam: float  # as the header has it, in no fixed unit; zero if absent
    notes: list[str]


def stokes_columns(file: HealpixFile, entry: MapFile) -> list[str]:
    if entry.columns:
        return [file.name_of(column) for column in entry.columns]
    plain = {name: re.sub(_DECORATION, "", name.upper()) for name in file.columns}
    found = [[name for name in plain if plain[name] == letter] for letter in "QU"]
    if [len(names) for names in found] == [1, 1]:
        return [names[0] for names in found]
    if len(plain) in (2, 3) and all(re.fullmatch(_NAMELESS, name) for name in plain.values()):
        return list(plain)[-2:]
    raise InputError(
        f"{file.path}: cannot tell Q and U among its columns ({', '.join(plain)}); "
        "name them with `columns: [Q name, U name]`"
    )


def understood(text: str, path: Path, *, squared: bool = False) -> Unit:
    if unit := parse_unit(text, squared=squared):
        return unit
    raise InputError(f"{path}: unknown unit {text!r}; set this map's `unit:` to {KNOWN_UNITS}")


def _unit(
    path: Path, header: str | None, own: str | None, default: str | None
) -> tuple[Unit, list[str]]:
    """The map's own setting wins, then its header, then the analysis's default."""
    if own:
        unit = understood(own, path)
        stated = parse_unit(header or "") or unit
        agrees = stated.scale == unit.scale and stated.kind in ("", unit.kind)
        return unit, [] if agrees else [
            f"{path.name}: read as {own}, though its header has {header}."
        ]
    if header is None or is_blank(header):
        if not default:
            raise InputError(f"{path}: the header gives no unit; set `unit:` to {KNOWN_UNITS}")
        return understood(default, path), []
    unit = understood(header, path)
    if not unit.kind and default and understood(default, path).kind == "rj":
        return unit._replace(kind="rj"), []
    return unit, [] if unit.kind else [f"A unit of plain {header} is read as CMB temperature."]


def read_stokes(path: Path, entry: MapFile, analysis: Analysis) -> Stokes:
    file = open_healpix(path)
    names = stokes_columns(file, entry)
    maps = np.array([file.read(name, entry.ordering, analysis.ordering) for name in names])
    for values, name, other in zip(maps, names, reversed(names), strict=True):
        unit, notes = _unit(path, file.units[name] or file.units[other], entry.unit, analysis.unit)
        values *= unit.to_uk_cmb(entry.frequency)

    stated = file.header.get("POLCCONV") or file.header.get("POLCONV")
    stated = None if is_blank(str(stated)) else str(stated).strip().upper()
    convention = entry.convention or stated or analysis.convention or "COSMO"
    if convention not in ("COSMO", "IAU"):
        raise InputError(f"{path}: unknown POLCCONV {stated!r}; set `convention:` to COSMO or IAU")
    if convention == "IAU":
        maps[1] *= -1
    beam = file.header.get("FWHM") or file.header.get("BEAMSIZE")
    frame = entry.frame or file.frame or analysis.frame
    return Stokes(maps, unit, frame, float(beam) if isinstance(beam, int | float) else 0.0, notes)
