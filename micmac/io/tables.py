"""Tables, as spreadsheets and programs save them."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from micmac.arrays import Array
from micmac.errors import InputError
from micmac.io.table_units import described_table, row_of_units, spaced_units, with_unit
from micmac.io.text import read_text

_NUMBER = re.compile(r"[-+]?(\d[\d., ']*|[.,]\d+)([eEdD][-+]?\d+)?")
_COMMENT = r"#(?!N/A\b|[A-Z]+(/0)?[!?])"  # not a spreadsheet's #N/A or #DIV/0!
_REMARKS = r"(note|remark|comment|description|reference|source|origin|info)s?"
_RULE = r"\s*((```|~~~)\w*|[-=+|: ]*[-=]{3}[-=+|: ]*)\s*"  # a Markdown fence, or a line under names
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]  # empty if there is none
    rows: dict[int, list[str]]  # by line number
    preamble: list[str]  # the comments and titles above the data
    header_is_comment: bool  # and so perhaps prose that happens to have as many words
    units: tuple[str, ...] = ()  # of each column, if they are stated apart from the names

    @property
    def names(self) -> list[str]:
        """The header, with each unit in brackets after its name."""
        units = self.units or [""] * len(self.header)
        return [with_unit(name, unit) for name, unit in zip(self.header, units, strict=False)]

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The one that the table's own numbers prove; None if 1,234 could be either."""
        cells = [c for row in self.rows.values() for c in row if _NUMBER.fullmatch(c)]
        proven = [c for c in cells if not _THOUSANDS.fullmatch(c)]
        if any(c.count(",") == 1 and c.rfind(",") > c.rfind(".") for c in proven):
            return ","
        return "." if any("." in c for c in proven) or not any("," in c for c in cells) else None

    def number(self, cell: str, line: int) -> float:
        plain = re.sub(r"(?<=\d)[ '](?=\d{3}(\D|$))", "", cell).lower().replace("d", "e")
        if self._decimal_mark is None and "," in cell:
            raise InputError(
                f"{self.path}, line {line}: {cell!r} could have a decimal or a thousands comma; "
                "write it with a decimal point and no comma"
            )
        grouping = "." if self._decimal_mark == "," else ","
        if re.match(rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(?!\d|e)", plain):
            plain = plain.replace(grouping, "")
        try:
            value = float(plain.replace(",", "."))
        except ValueError:
            value = np.nan
        if not np.isfinite(value):
            raise InputError(f"{self.path}, line {line}: {cell!r} is not a number")
        return value

    def numbers(self, columns: list[int] | None = None) -> Array:
        """The cells of some columns, or of all; shape (n_rows, n_columns)."""
        return np.array(
            [
                [self.number(row[i], line) for i in columns or range(len(row))]
                for line, row in self.rows.items()
            ]
        )

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows.values() if row[column]]

    def is_named_as_remarks(self, column: int) -> bool:
        return bool(self.header and re.fullmatch(_REMARKS, self.header[column].strip().lower()))

    def holds_text(self, column: int) -> bool:
        return not any(map(_NUMBER.fullmatch, self.cells(column)))

    def without(self, columns: Collection[int]) -> "Table":
        def kept(row: Sequence[str]) -> list[str]:
            return [cell for column, cell in enumerate(row) if column not in columns]

        rows = {line: kept(row) for line, row in self.rows.items()}
        return replace(self, header=kept(self.header), rows=rows, units=(*kept(self.units),))

    def _value(self, cell: str, line: int, is_list: bool) -> Any:
        if is_list and (" " in cell or cell[0] in "[("):
            parts = re.split(r",? +" if cell[0] not in "[(" else r"[, ]+", cell.strip("[]() "))
            return [self._value(part, line, is_list=False) for part in parts if part]
        return self.number(cell, line) if _NUMBER.fullmatch(cell) else cell

    def records(self, lists: tuple[str, ...] = ()) -> list[dict[str, Any]]:
        """Each row by column name, with numbers parsed and empty cells left out.

        In the columns named by `lists`, a space parts two numbers and not the thousands of one.
        """
        if not self.header:
            raise InputError(f"{self.path}: the first row must name the columns")
        if len(set(self.header)) < len(self.header):
            raise InputError(f"{self.path}: two columns have the same name")
        return [
            {
                name: self._value(cell, line, name.lower() in lists)
                for name, cell in zip(self.header, row, strict=True)
                if cell
            }
            for line, row in self.rows.items()
        ]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def read_table(path: Path) -> Table:
    return parse_table(path, read_text(path))


def parse_table(path: Path, content: str) -> Table:
    """Cells split by semicolons, tabs, bars, commas or spaces.

    Comments, empty rows and columns, and a title are skipped. The header is the first row, or
    else the last comment above the data, if it has as many cells. A row of units may follow it.
    """
    if described := described_table(path, content):
        cells = dict(
            enumerate(described.rows, len(content.rstrip().split("\n")) + 1 - len(described.rows))
        )
        return Table(path, described.names, cells, [], False, (*described.units,))
    lines: dict[int, str] = {}
    comments: dict[int, str] = {}
    for number, line in enumerate(content.split("\n"), 1):
        if re.match(rf'[ \t"]*{_COMMENT}', line):
            comments[number] = line.lstrip(" \t#")
        elif re.fullmatch(_RULE, line):
            continue
        elif line.strip(' \t,;|"') and not line.lower().lstrip('"').startswith("sep="):
            lines[number] = re.sub(rf"\s+{_COMMENT}.*", "", line)
    if not lines:
        raise InputError(f"{path}: the table is empty")
    most = len(lines) / 2
    delimiter = next((d for d in ";\t|," if sum(d in text for text in lines.values()) > most), " ")
    if delimiter == "," and _has_decimal_commas_between_spaces([*lines.values()]):
        delimiter = " "
    try:
        rows = {number: _split(text, delimiter) for number, text in lines.items()}
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error})") from None
    of_units, units = _units(lines | comments, rows, delimiter)
    rows.pop(of_units, None)
    above = [text for n, text in comments.items() if n < min(rows) and n != of_units]
    return _tidy(path, rows, above, delimiter, units)


def _has_numbers(row: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) or cell == "inf" for cell in row)


def _units(
    texts: dict[int, str], rows: dict[int, list[str]], delimiter: str
) -> tuple[int, list[str]]:
    """The line between the names and the numbers, and its units; or nothing if it has none."""
    first = next((number for number, row in rows.items() if _has_numbers(row)), 0)
    above = [n for n in sorted(texts) if n < first and not re.fullmatch(f"{_RULE}|", texts[n])]
    if len(above) < 2:
        return 0, []
    names, own = (
        spaced_units(texts[n]) if delimiter == " " else _split(texts[n], delimiter)
        for n in above[-2:]
    )
    is_header = above[-1] in rows and above[-2] not in rows  # with only comments above it
    numeric = [_has_numbers([cell]) for cell in rows[first]]
    units = row_of_units(own, numeric, under_names=len(names) == len(numeric))
    return (above[-1], units) if units and not is_header else (0, [])


def _has_decimal_commas_between_spaces(lines: list[str]) -> bool:
    names_have_commas = re.search(r"[^\W\d]\W*,", lines[0])
    spaced = all(re.search(r"\d,\d+\S* +[-+]?\d", line) for line in lines[1:])
    return len(lines) > 1 and spaced and not names_have_commas


def _tidy(
    path: Path, rows: dict[int, list[str]], comments: list[str], delimiter: str, units: list[str]
) -> Table:
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    numbers = list(rows)
    while len(numbers) > 2 and not _has_numbers(rows[numbers[1]]):
        first, second = (sum(map(bool, rows[n])) for n in numbers[:2])
        if first == second or (first > second and delimiter != " "):
            break
        numbers.pop(0)  # a title
    header = [] if _has_numbers(rows[numbers[0]]) else rows[numbers.pop(0)]
    if not numbers:
        raise InputError(f"{path}: the table has no rows of data")
    preamble = comments + [" ".join(row) for number, row in rows.items() if number < numbers[0]]
    is_comment = not header or (delimiter == " " and len(header) != width)
    if is_comment:
        header = _split(comments[-1], delimiter) if comments and comments[-1] else []
        header = header if len(header) == width else []
    elif delimiter != " ":
        width = max(i for i, name in enumerate(header, 1) if name)
    for number in numbers:
        if any(rows[number][width:]) or (len(rows[number]) < width and delimiter == " "):
            raise InputError(f"{path}, line {number}: {len(rows[number])} cells, not {width}")
    full = {number: [*rows[number], *[""] * width][:width] for number in numbers}
    used = [i for i in range(width) if (header[i] if header else any(r[i] for r in full.values()))]
    kept = {number: [row[i] for i in used] for number, row in full.items()}
    header, units = ([row[i] for i in used] if row else [] for row in (header, units))
    return Table(path, header, kept, preamble, is_comment, (*units,))
