"""Tables of settings, one record a row: an analysis's maps, an experiment, a sweep's points."""

import difflib
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from micmac.config.analysis import FRAME_NAMES, frame_letter
from micmac.data.stated_units import factor_for_key
from micmac.data.units import parse_unit
from micmac.errors import InputError
from micmac.io.multipoles import bare_letters
from micmac.io.table_units import split_unit
from micmac.io.tables import Table, read_table

_ALIASES = {
    "frequency": r"(frequency|frequencies|freq|nu)(ghz)?",
    "depth": r"(depths?p?|(polari[sz]ation|pol)depth|sensitivity)(uk(cmb)?(arcmin|amin))?",
    "beam": r"(beam|fwhm|beamfwhm)(arcmin)?",
    "file": r"(file|path)(name)?",
    "unit": r"units?",
    "knee.ell": r"knee(ell|l)?|(ell|l)knee",
    "knee.slope": r"kneeslope|alphaknee",
    "noise_spectrum": r"noisespectrum",
}
_SUMMING = r"(grand |sub)?totals?:?|sum:?"
_SETTING = r"ring|nest(ed)?|cosmo|iau|true|false|\S+\.(fits?|gz|txt|dat)"


class Records(NamedTuple):
    rows: list[dict[str, Any]]
    notes: list[str]


def _channel_key(name: str) -> str:
    plain = bare_letters(name)
    return next((key for key, form in _ALIASES.items() if re.fullmatch(form, plain)), plain)


def _is_remark(table: Table, column: int, key: str, known: Collection[str]) -> bool:
    """Text, under a name that is not a misspelt key, and that does not read as a setting."""

    def is_setting(cell: str) -> bool:
        named = parse_unit(cell) or frame_letter(cell) in FRAME_NAMES
        return bool(named or re.fullmatch(_SETTING, cell.lower()))

    if table.is_named_as_remarks(column):
        return True
    misspelt = difflib.get_close_matches(key, known, cutoff=0.75)
    cells = table.cells(column)
    return table.holds_text(column) and not misspelt and not (cells and all(map(is_setting, cells)))


def _records(table: Table, keys: list[str], ignored: list[int], lists: tuple[str, ...]) -> Records:
    for column, key in enumerate(keys):
        if keys.index(key) < column and column not in ignored:
            first, second = table.header[keys.index(key)], table.header[column]
            raise InputError(
                f"{table.path}: the columns {first!r} and {second!r} both mean {key}; keep one"
            )
    names = ", ".join(table.header[column] for column in ignored)
    notes = [f"{table.path.name}: ignored the columns {names}."] if ignored else []
    rows = replace(table, header=keys).without(ignored).records(lists)
    for column, (key, name) in enumerate(zip(keys, table.names, strict=True)):
        if column not in ignored and (unit := split_unit(name)[1]):
            factor = factor_for_key(key, unit, f"{table.path}, column {name!r}")
            rows = [row | {key: _scaled(row[key], factor)} if key in row else row for row in rows]
    return Records(rows, notes)


def _scaled(value: Any, factor: float) -> Any:
    """To twelve digits, so that 27000 MHz is 27 GHz exactly. Text is left as it is."""
    if isinstance(value, list):
        return [_scaled(one, factor) for one in value]
    return float(f"{value * factor:.12g}") if isinstance(value, float) and factor != 1 else value


def read_channels(
    path: Path, required: tuple[str, ...], optional: Collection[str] = (), *, strict: bool = True
) -> Records:
    """One record a channel. Frequencies are in GHz and depths in uK_CMB arcmin.

    If `strict`, the only other columns that are ignored are remarks. If not, all are, and an
    optional key is taken only under its own name.
    """
    table, known = read_table(path), {*required, *optional}
    keys = [_channel_key(name) for name in table.header]
    if not strict:
        keys = [
            "fwhm" if key == "beam" and "fwhm" in name.lower() else key
            for key, name in zip(keys, table.header, strict=True)
        ]
    known |= {"knee.ell", "knee.slope"} if "knee" in known else set()
    if missing := [key for key in required if key not in keys]:
        raise InputError(
            f"{path}: needs one column named {missing[0]!r} (frequency in GHz, depth in uK "
            f"arcmin); it has {', '.join(table.header) or 'no header'}"
        )
    others = [column for column, key in enumerate(keys) if key not in known]
    for column in others if strict else ():
        if not _is_remark(table, column, keys[column], known):
            raise InputError(
                f"{path}: the column {table.header[column]!r} is none of "
                f"{', '.join(sorted(known))}; name it `notes` to have it ignored"
            )
    records = _records(table, keys, others, lists=("columns", "splits"))
    for line, channel in zip(table.rows, records.rows, strict=True):
        if missing := [key for key in required if key not in channel]:
            raise InputError(f"{path}, line {line}: no {missing[0]}")
        if knee := {
            key: channel.pop(f"knee.{key}") for key in ("ell", "slope") if f"knee.{key}" in channel
        }:
            channel["knee"] = knee
    return records


def read_points(path: Path, known: Collection[str]) -> Records:
    """A sweep's rows. Remarks are ignored; any other column is left for a case to check."""
    table = read_table(path)
    keys = ["_".join(split_unit(name)[0].lower().split()) for name in table.header]
    line, last = max(table.rows.items())
    if re.fullmatch(_SUMMING, last[0].lower()):
        raise InputError(f"{path}, line {line}: {last[0]!r} looks like a sum; remove or rename it")
    remarks = [
        i
        for i, key in enumerate(keys)
        if key.split(".")[0] not in known and _is_remark(table, i, key.split(".")[0], known)
    ]
    rows, notes = _records(table, keys, remarks, lists=("drop", "pivots", "amplitudes", "bands"))
    whole = [  # so that nside 8 is not 8.0
        {key: int(v) if isinstance(v, float) and v.is_integer() else v for key, v in row.items()}
        for row in rows
    ]
    return Records(whole, notes)
