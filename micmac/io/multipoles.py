"""Tables by multipole, as text or FITS: finding their names, and their column of ell."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from micmac.arrays import Array
from micmac.errors import InputError
from micmac.io.fits import FitsTable
from micmac.io.tables import Table, read_table

_MAX_ELL = 100_000
_ELL = r"l|ells?|el|multipoles?(moment)?(l|ell)?"
_NAMELESS = r"(column|col|field|unknown|unnamed|f|c)?"
_LEGEND = re.compile(r"col(?:umn)?\.? *(\d+) *[=:] *([^,.]+)", re.IGNORECASE)

Understands = Callable[[str], bool]  # whether a reader knows a column's name


@dataclass(frozen=True)
class MultipoleTable:
    """The columns other than ell. Each is parsed on request: an unused one may hold anything."""

    path: Path
    names: list[str]  # each with its unit, if any; empty if the columns have no names
    width: int
    ells: Array | None  # None if the rows just count from zero
    parse: Callable[[int], Array]

    def positions_of(self, column: int | str) -> list[int]:
        """Those that a user's `column` may mean: a name, or a position that counts ell too."""
        if isinstance(column, int):
            return [i for i in range(self.width) if i + (self.ells is not None) == column]
        return [i for i, name in enumerate(self.names) if letters(name) == letters(column)]

    def column(self, position: int) -> Array:
        """Indexed from ell = 0, with NaN where a row is missing."""
        values = self.parse(position)
        if self.ells is None:
            return values
        indexed = np.full(self.ells.max() + 1, np.nan)
        indexed[self.ells] = values
        return indexed


def letters(name: str) -> str:
    """A name in lower case, without its punctuation, LaTeX or CLASS's column number."""
    plain = re.sub("[\u00b5\u03bc]", "u", name).replace("\u2113", "l").replace("\u00b2", "2")
    return re.sub(r"^\d+:|\\(mathrm|rm|text)|[^a-z0-9]", "", plain.lower())


def _is_ell(name: str) -> bool:
    return bool(re.fullmatch(_ELL, letters(name)))


def is_nameless(names: list[str]) -> bool:
    return all(re.fullmatch(rf"{_NAMELESS}\d*", letters(name)) for name in names)


def from_text(path: Path, understands: Understands) -> MultipoleTable:
    """An infinity at ell = 0, as a power law gives, is read as zero. Nothing uses that row."""
    table = numeric_table(path, understands)
    line, first = next(iter(table.rows.items()))
    if len(first) == 1 or re.fullmatch(r"0[.,]?0*(e\+00)?", first[0]):
        finite = ["0" if cell.lower() == "inf" else cell for cell in first]
        table = replace(table, rows=table.rows | {line: finite})
    width = len(next(iter(table.rows.values())))
    return _indexed(path, table.header, width, lambda i: table.numbers([i])[:, 0])


def numeric_table(path: Path, understands: Understands) -> Table:
    """With the names that its comments give, and without its columns of remarks."""
    table = read_table(path)
    if table.header_is_comment:
        table = replace(table, header=_commented_names(table, understands))
    width = len(next(iter(table.rows.values())))
    table = table.without(
        [
            i
            for i in range(width)
            if table.is_named_as_remarks(i)
            or (table.holds_text(i) and not (table.header and understands(table.header[i])))
        ]
    )
    if not next(iter(table.rows.values())):
        raise InputError(f"{path}: the table has no numbers in it")
    return table


def from_fits(table: FitsTable, *, with_units: bool) -> MultipoleTable:
    columns, names = list(table.columns.values()), list(table.columns)
    for position, name in enumerate(names):
        if with_units and table.units[name] and not _is_ell(name):
            names[position] = f"{name} [{table.units[name]}]"
    return _indexed(table.path, names, len(names), lambda i: columns[i].astype(float))


def _commented_names(table: Table, understands: Understands) -> list[str]:
    """The names that the comments above the data give; none if those are only prose."""
    width = len(next(iter(table.rows.values())))
    legend = {int(m[1]): m[2].strip() for line in table.preamble for m in _LEGEND.finditer(line)}
    if sorted(legend) == list(range(1, width + 1)):
        return [legend[number] for number in sorted(legend)]
    for line in reversed(table.preamble):
        line = re.sub(r"^\W*(columns?|format)\s*[:=]\s*", "", line.strip(), flags=re.IGNORECASE)
        word = r"[^\s,;|]+(?: *[\[(][^\])]*[\])])?"  # a bracketed unit stays with its name
        splits = [re.findall(word, line), re.split(r"\s*[,;|\t]\s*|  +", line)]
        for words in sorted(splits, key=lambda words: len(words) != width):
            known = sum(_is_ell(word) or understands(word) for word in words)
            if len(words) == width and (any(map(_is_ell, words)) or known > width / 2):
                return words
            if words and _is_ell(words[0]) and known > max(len(words) / 2, 2):
                raise InputError(f"{table.path}: names {len(words)} columns, and has {width}")
    return []


def _indexed(
    path: Path, names: list[str], width: int, parse: Callable[[int], Array]
) -> MultipoleTable:
    """Ell is the column so named or, where there are no names, a first column that counts."""
    if is_nameless(names):
        names = []
    named = [position for position, name in enumerate(names) if _is_ell(name)]
    if len(named) > 1:
        raise InputError(f"{path}: two columns are named as ell")
    if not named:
        first = parse(0)
        counts = width > 1 and np.all(first % 1 == 0) and first.max() > 2
        if counts and names:
            raise InputError(f"{path}: no column is named ell; it has {', '.join(names)}")
        if not counts:
            return MultipoleTable(path, names, width, None, parse)
    position = named[0] if named else 0
    ells = parse(position)
    if np.any((ells % 1 != 0) | (ells < 0) | (ells > _MAX_ELL)) or len(set(ells)) < len(ells):
        raise InputError(f"{path}: the column of ell must hold whole numbers, each once")
    others = [i for i in range(width) if i != position]
    names = [names[i] for i in others] if names else []
    return MultipoleTable(path, names, len(others), ells.astype(int), lambda i: parse(others[i]))
