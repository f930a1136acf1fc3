"""A map-maker's transfer function from a table by multipole."""

import re
from pathlib import Path

from micmac.config.analysis import FitsFile
from micmac.data.transfer_function import TransferFunction, transfer_of_parts
from micmac.errors import InputError
from micmac.io.fits import is_fits, open_table
from micmac.io.multipoles import bare_letters, from_fits, from_text, pure_numbers
from micmac.io.text import locate

# The part that a column holds, by the letters of its name.
_NAMES = {
    "EE": r"ee((to|2)?ee)?|e(to|2)e",
    "BB": r"bb((to|2)?bb)?|b(to|2)b",
    "EE_to_BB": r"ee(to|2)?bb|e(to|2)b",
}
_PREFIX = r"(t|tf|f|transfer)?"


def _part(name: str) -> str | None:
    matches = (
        k for k, form in _NAMES.items() if re.fullmatch(f"{_PREFIX}({form})", bare_letters(name))
    )
    return next(matches, None)


def read_transfer_function(entry: FitsFile, folder: Path) -> tuple[TransferFunction, list[str]]:
    """With notes. Its columns have to be named, since no order is usual."""
    path = locate(entry.file, folder)
    if is_fits(path):
        table = from_fits(open_table(path, entry.extension))
    else:
        table = from_text(path, lambda name: _part(name) is not None)
    parts = [_part(name) for name in table.names]
    if not {"EE", "BB"} <= {*parts} or any(parts.count(part) > 1 for part in _NAMES):
        raise InputError(
            f"{path}: a transfer function has one column each named ell, EE and BB, and perhaps "
            f"EE_to_BB; this has {', '.join(table.names) or 'no names'}"
        )
    columns = {
        part: table.to_edges(i) * pure_numbers(table, i, "a transfer function")
        for i, part in enumerate(parts)
        if part
    }
    others = ", ".join(name for name, part in zip(table.names, parts, strict=True) if not part)
    notes = [f"{path.name}: not used, as none of EE, BB and EE_to_BB: {others}."] * bool(others)
    return transfer_of_parts(columns, path.name), notes
