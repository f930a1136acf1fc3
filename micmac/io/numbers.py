"""Large tables that hold nothing but numbers, such as a covariance."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.data.units import parse_unit
from micmac.errors import InputError
from micmac.io.tables import parse_table
from micmac.io.text import read_text

_MOST_BYTES = 2**30


class Numbers(NamedTuple):
    path: Path
    values: Array  # (n_rows, n_columns)
    header: list[str]  # the words of the last line above them

    def require_spectra(self, spectra: Sequence[str], key: str) -> None:
        """A first column of labels, and then one for each of those that `key` lists."""
        if self.values.shape[1] != 1 + len(spectra):
            raise InputError(
                f"{self.path}: has {self.values.shape[1]} columns, and `{key}` needs "
                f"{1 + len(spectra)}: the first, and one for each spectrum"
            )

    def rows_at(self, labels: Array, what: str) -> Array:
        """The rows whose first column holds these labels, in their order."""
        first, order = self.values[:, 0], np.argsort(self.values[:, 0], kind="stable")
        steps = np.diff(self.values[order], axis=0)
        if repeated := first[order][1:][(steps[:, 0] == 0) & steps.any(axis=1)].tolist():
            raise InputError(f"{self.path}: has two rows for {what} {repeated[0]:g}")
        if (missing := np.setdiff1d(labels, first)).size:
            raise InputError(
                f"{self.path}: has no row for {what} {missing[0]}; it may be truncated"
            )
        return self.values[order[np.searchsorted(first[order], labels)]]


def read_numbers(path: Path) -> Numbers:
    """NumPy reads the plain form quickly. `parse_table` reads any other, or names the fault."""
    text = read_text(path, _MOST_BYTES)
    try:
        with warnings.catch_warnings(action="error"):
            values = np.loadtxt(io.StringIO(text), ndmin=2)
        if np.isfinite(values).all():
            above = re.match(r"(?:[ \t]*(?:#.*)?\n)*", text)
            lines = re.findall(r"#+[ \t]*(\S.*)", above[0] if above else "")
            return Numbers(path, values, lines[-1].split() if lines else [])
    except (ValueError, UserWarning):
        pass
    table = parse_table(path, text)
    if stated := [unit for unit in table.units if unit and parse_unit(unit) != parse_unit("uK^2")]:
        raise InputError(f"{path}: its format fixes the units, and this states {stated[0]}")
    return Numbers(path, table.numbers(), table.header)
