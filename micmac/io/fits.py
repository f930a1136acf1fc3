"""HEALPix FITS files."""

import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from micmac.arrays import Array
from micmac.config.analysis import frame_letter
from micmac.errors import InputError
from micmac.io.storage import atomic_path
from micmac.io.text import require_file

MAX_FILE_NSIDE = 2048
_UNREADABLE = (OSError, EOFError, TypeError, ValueError, IndexError, zlib.error, fits.VerifyError)


@dataclass(frozen=True)
class HealpixFile:
    """A file's table, not yet interpreted."""

    path: Path
    header: dict[str, Any]
    columns: dict[str, Array]
    units: dict[str, str | None]
    pixels: Array | None  # of a partial-sky file

    @property
    def frame(self) -> str | None:
        letter = frame_letter(self.header.get("COORDSYS"))
        return letter if letter in ("G", "C", "E") else None

    def name_of(self, column: int | str) -> str:
        """From a position, counting from zero, or a name in any case."""
        for position, name in enumerate(self.columns):
            if column == position or str(column).upper() == name.upper():
                return name
        raise InputError(f"{self.path}: no column {column!r}; it has {', '.join(self.columns)}")

    def read(self, name: str, ordering: str | None, fallback: str | None = None) -> Array:
        """A column as a full RING map of floats, NaN where it has no value."""
        values = self.columns[name].astype(float)
        bad = [hp.UNSEEN, self.header.get("BAD_DATA", np.nan)]
        for marker in (m for m in bad if isinstance(m, int | float)):
            values[np.isclose(values, marker, rtol=1e-5, atol=0)] = np.nan
        values[~np.isfinite(values)] = np.nan
        if self.pixels is not None:
            values = self._fill(values, self.pixels)
        if not (hp.isnpixok(values.size) and hp.isnsideok(hp.npix2nside(values.size), nest=True)):
            raise InputError(f"{self.path}: {values.size} values are not a HEALPix map (12 x 4^n)")
        if hp.npix2nside(values.size) != _stated_nside(self.header, hp.npix2nside(values.size)):
            raise InputError(f"{self.path}: NSIDE does not match its {values.size} values")
        stated = ordering or str(self.header.get("ORDERING") or fallback).strip().upper()
        if stated not in ("RING", "NEST", "NESTED"):
            raise InputError(
                f"{self.path}: the header has no usable ORDERING; set `ordering: ring` or `nested`"
            )
        return values if stated == "RING" else hp.reorder(values, n2r=True)

    def _fill(self, values: Array, pixels: Array) -> Array:
        npix = 12 * _stated_nside(self.header, 0) ** 2
        if len(np.unique(pixels)) != len(values) or np.any((pixels < 0) | (pixels >= npix)):
            raise InputError(f"{self.path}: its pixel numbers repeat, or do not fit its NSIDE")
        full = np.full(npix, np.nan)
        full[pixels] = values
        return full


def _stated_nside(header: dict[str, Any], default: int) -> int:
    text = str(header.get("NSIDE", "")).strip().removesuffix(".0")
    return int(text) if text.isdigit() else default


def open_healpix(path: Path) -> HealpixFile:
    require_file(path)
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            table = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)), None)
            if table is None:
                raise InputError(f"{path}: holds no HEALPix table; it may be truncated")
            header = {**hdus[0].header, **table.header}
            if _stated_nside(header, 0) > MAX_FILE_NSIDE:
                raise InputError(
                    f"{path}: nside {header['NSIDE']} is past the limit, {MAX_FILE_NSIDE}"
                )
            numeric = [n for n in table.columns.names if table.data[n].dtype.kind in "biuf"]
            columns = {name: np.asarray(table.data[name]).reshape(-1) for name in numeric}
            overall = header.get("BUNIT") or header.get("UNITS") or header.get("UNIT")
            units = {name: table.columns[name].unit or overall for name in numeric}
    except InputError:
        raise
    except _UNREADABLE as error:
        cause = str(error).split(".")[0]
        raise InputError(f"{path}: truncated, or not a FITS file ({cause})") from None
    explicit = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
    index = next((n for n in columns if n.upper() in ("PIXEL", "PIXELS", "PIX", "IPIX")), None)
    index = index or (next(iter(columns), None) if explicit else None)
    pixels = None if index is None else columns.pop(index).astype(np.int64)
    if not columns:
        raise InputError(f"{path}: its table has no map in it")
    return HealpixFile(path, header, columns, units, pixels)


def write_healpix(
    path: Path,
    maps: Array,
    names: Sequence[str],
    unit: str,
    labels: dict[str, str],
    frame: str | None,
) -> None:
    """RING maps (n_columns, npix); NaN becomes UNSEEN and the labels become header cards."""

    def ascii_only(text: str) -> str:
        return text.encode("unicode_escape").decode()

    cards = [("POLCCONV", "COSMO")] + [
        ("COMMENT", ascii_only(f"{k}: {v}")) for k, v in labels.items()
    ]
    with atomic_path(path) as partial:
        hp.write_map(
            partial,
            np.where(np.isnan(maps), hp.UNSEEN, maps),
            dtype=np.float64,
            coord=frame,
            column_names=list(names),
            column_units=unit,
            extra_header=cards,
            overwrite=True,
        )
