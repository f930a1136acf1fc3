"""Tables of channels: an experiment's frequencies and depths, or an analysis's maps."""

import re
from pathlib import Path

from micmac.errors import InputError
from micmac.io.tables import read_table

_ALIASES = {
    "frequency": r"(frequency|frequencies|freq|nu)(ghz)?",
    "depth": r"(depths?p?|(polari[sz]ation|pol)depth|sensitivity)(uk(cmb)?(arcmin|amin))?",
    "beam": r"(beam|fwhm|beamfwhm)(arcmin)?",
}


def _column_key(name: str) -> str:
    plain = re.sub(r"[^a-z0-9]", "", re.sub("[\u00b5\u03bc]", "u", name).lower())
    return next((key for key, form in _ALIASES.items() if re.fullmatch(form, plain)), plain)


def read_channels(path: Path, required: tuple[str, ...]) -> list[dict[str, str | float]]:
    """One record a channel. Frequencies are in GHz and depths in uK_CMB arcmin."""
    table = read_table(path)
    keys = [_column_key(name) for name in table.header]
    for key in required:
        if keys.count(key) != 1:
            raise InputError(
                f"{path}: needs one column named {key!r} (frequency in GHz, depth in uK arcmin); "
                f"it has {', '.join(table.header) or 'no header'}"
            )
    channels = [{_column_key(k): v for k, v in record.items()} for record in table.records()]
    for line, channel in zip(table.rows, channels, strict=True):
        if missing := [key for key in required if key not in channel]:
            raise InputError(f"{path}, line {line}: no {missing[0]}")
    return channels
