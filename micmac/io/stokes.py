"""One channel's Q and U from its file, in uK_CMB and the COSMO convention."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.analysis import Analysis, MapFile
from micmac.errors import InputError
from micmac.io.fits import FitsTable, open_table
from micmac.io.units import KNOWN_UNITS, Unit, is_blank, parse_unit, temperature_kind, understood

_DECORATION = r"STOKES|POLARI[SZ]ATION|POL|MAP|SIGNAL|SKY|MEAN|[^A-Z0-9]"
_NAMELESS = r"(COLUMN|COL|FIELD|UNKNOWN|F|C)?\d*"


class Stokes(NamedTuple):
    maps: Array  # (2, npix), NaN where missing
    columns: list[str]
    unit: Unit
    unit_text: str
    frame: str | None
    convention: str
    header_beam: float  # as the header has it, in no fixed unit; zero if absent
    notes: list[str]


def stokes_columns(file: FitsTable, entry: MapFile) -> list[str]:
    if entry.columns:
        names = [file.name_of(column) for column in entry.columns]
        if names[0] == names[1]:
            raise InputError(f"{file.path}: `columns` names {names[0]} for both Q and U")
        return names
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


def _unit(
    file: FitsTable, header: str | None, own: str | None, default: str | None
) -> tuple[Unit, str, list[str]]:
    """The unit, its name, and notes. The map's own wins, then its header's, then the default."""
    text = own or header or default
    if not text:
        raise InputError(f"{file.path}: the header gives no unit; set `unit:` to {KNOWN_UNITS}")
    unit, notes = understood(text, file.path), []
    if unit.power != 1:
        raise InputError(f"{file.path}: {text!r} is not the unit of a map of Q and U")
    if own and header and parse_unit(header) not in (unit, unit._replace(kind="")):
        notes.append(f"{file.path.name}: read as {own}, though its header has {header}.")
    if unit.kind:
        return unit, text, notes
    kind = _stated_kind(file) or (default and understood(default, file.path).kind)
    if kind == "rj":
        return unit._replace(kind="rj"), f"{text} (RJ)", notes
    if not own and header and not _stated_kind(file):
        notes.append(f"A unit of plain {header} is read as CMB temperature.")
    return unit, f"{text} (CMB)", notes


def _stated_kind(file: FitsTable) -> str | None:
    """From HEALPix's TEMPTYPE card, which is THERMO or ANTENNA."""
    stated = file.header.get("TEMPTYPE")
    if is_blank(stated):
        return None
    if kind := temperature_kind(str(stated)):
        return kind
    raise InputError(f"{file.path}: unknown TEMPTYPE {stated!r}; set `unit:` to {KNOWN_UNITS}")


def _convention(file: FitsTable, entry: MapFile, default: str | None) -> str:
    cards = (file.header.get(card) for card in ("POLCCONV", "POLCONV", "POL_CONV"))
    stated = next((str(text).strip().upper() for text in cards if not is_blank(text)), None)
    convention = entry.convention or stated or default or "COSMO"
    if convention not in ("COSMO", "IAU"):
        raise InputError(
            f"{file.path}: unknown POLCCONV {stated!r}; set `convention:` to COSMO or IAU"
        )
    return convention


def read_stokes(path: Path, entry: MapFile, analysis: Analysis) -> Stokes:
    file = open_table(path, entry.extension)
    names, notes = stokes_columns(file, entry), []
    maps = np.array([file.read(name, entry.ordering, analysis.ordering) for name in names])
    for values, name, other in zip(maps, names, reversed(names), strict=True):
        header = file.units[name] or file.overall_unit or file.units[other]
        unit, unit_text, unit_notes = _unit(file, header, entry.unit, analysis.unit)
        values *= unit.to_uk_cmb(entry.frequency)
        notes += unit_notes
    convention = _convention(file, entry, analysis.convention)
    if convention == "IAU":
        maps[1] *= -1
    beam = file.header.get("FWHM") or file.header.get("BEAMSIZE")
    beam = float(beam) if isinstance(beam, int | float) else 0.0
    frame = entry.frame or file.frame or analysis.frame
    return Stokes(maps, names, unit, unit_text, frame, convention, beam, notes)
