"""Tables by multipole: theory spectra, extra templates and beams."""

import re
from pathlib import Path

import numpy as np

from micmac.arrays import Array
from micmac.config.analysis import SpectraFiles
from micmac.errors import InputError
from micmac.io.fits import open_healpix
from micmac.io.storage import atomic_path
from micmac.io.tables import read_table
from micmac.model.spectra import Theory
from micmac.model.theory import planck_theory

COLUMNS = ("EE_scalar", "BB_scalar", "EE_tensor", "BB_tensor")
_MAX_ELL = 100_000


def _by_multipole(path: Path, values: Array) -> Array:
    """Rows that start with ell, as columns indexed by ell; NaN where a row is missing."""
    ells = values[:, 0]
    if np.any((ells % 1 != 0) | (ells < 0) | (ells > _MAX_ELL)) or len(set(ells)) < len(ells):
        raise InputError(f"{path}: the first column must be ell: whole numbers, each once")
    columns = np.full((values.shape[1] - 1, int(ells.max()) + 1), np.nan)
    columns[:, ells.astype(int)] = values[:, 1:].T
    return columns


def _letters(name: str) -> str:
    return re.sub(r"[^a-z]", "", name.lower())


def _read(path: Path, wanted: tuple[str, ...] = ()) -> tuple[list[str], Array]:
    """The names and values of the columns other than ell; only the `wanted`, if all are named."""
    table = read_table(path)
    names = [_letters(name) for name in table.header]
    if not names:
        return [], _by_multipole(path, table.numbers())
    ell = next((i for i, name in enumerate(names) if name in ("l", "ell")), 0)
    others = [i for i in range(len(names)) if i != ell]
    if wanted and all(names.count(_letters(name)) == 1 for name in wanted):
        others = [names.index(_letters(name)) for name in wanted]
    return [names[i] for i in others], _by_multipole(path, table.numbers([ell, *others]))


def _is_camb(names: list[str], columns: Array) -> bool:
    """By its TT column: named so, or far above any polarisation C_ell in uK^2."""
    return "tt" in names or (not names and len(columns) >= 4 and np.nanmax(columns[0]) > 10)


def _from_camb(path: Path, names: list[str], columns: Array) -> Array:
    """EE and BB C_ell, from CAMB's D_ell in uK^2."""
    names = names or ["tt", "ee", "bb"]
    if not {"ee", "bb"} <= {*names}:
        raise InputError(f"{path}: has no EE and BB; use CAMB's lensed or tensor output")
    ell = np.arange(columns.shape[1])
    return columns[[names.index("ee"), names.index("bb")]] * 2 * np.pi / (ell * (ell + 1)).clip(1)


def read_theory(
    entry: SpectraFiles, folder: Path, lmin: int, lmax: int
) -> tuple[Theory, list[str]]:
    """Our table of C_ell, or CAMB's D_ell files; with notes on what was assumed."""
    path, notes = folder / entry.file, []
    names, columns = _read(path, COLUMNS)
    camb = _is_camb(names, columns)
    if camb:
        scalar = _from_camb(path, names, columns)
    elif len(columns) == 4 and not entry.tensor:
        scalar, tensor = columns.reshape(2, 2, -1)
    else:
        raise InputError(
            f"{path}: expected the columns ell, {', '.join(COLUMNS)}, or CAMB's output"
        )
    _require(path, scalar, lmin, lmax)
    _check_lensed(path, scalar[:, lmin : lmax + 1], camb=camb)

    if camb and entry.tensor:
        if entry.tensor_r is None:
            raise InputError(f"{entry.tensor}: set `spectra.tensor_r` to the r that CAMB ran with")
        tensor = _from_camb(folder / entry.tensor, *_read(folder / entry.tensor)) / entry.tensor_r
    elif camb:
        tensor = planck_theory(lmax).tensor
        notes.append(f"{path.name}: read as lensed scalars; the tensor spectra are Planck 2018's.")
    _require(folder / (entry.tensor or entry.file), tensor, lmin, lmax)
    return Theory(scalar[:, : lmax + 1], tensor[:, : lmax + 1]), notes


def _require(path: Path, spectra: Array, lmin: int, lmax: int) -> None:
    if spectra.shape[-1] <= lmax:
        raise InputError(
            f"{path}: too short: it ends at ell = {spectra.shape[-1] - 1}, and lmax is {lmax}"
        )
    for ell in range(lmin, lmax + 1):
        if not np.all(spectra[..., ell] >= 0):
            raise InputError(f"{path}: a value at ell = {ell} is missing or negative")


def _check_lensed(path: Path, scalar: Array, *, camb: bool) -> None:
    """Lensing B modes are white at low ell, near 2e-6 uK^2; that exposes the usual mix-ups."""
    ee, bb = scalar[:, :40]
    if not np.all(scalar > 0):
        raise InputError(f"{path}: scalar EE or BB is zero; the scalar spectra must be lensed")
    if ee.max() < 1e-9:
        raise InputError(f"{path}: EE is tiny; the spectra must be in uK^2, not K^2")
    if bb[-1] > 10 * bb[0] and not camb:
        raise InputError(f"{path}: BB rises like D_ell; this table must hold C_ell")
    if bb[0] > 3 * bb[-1] and camb:
        raise InputError(
            f"{path}: its BB holds tensors; give CAMB's lensed scalar file as `spectra.file`, "
            "and its tensor file as `spectra.tensor`"
        )


def read_extra_spectrum(path: Path, lmin: int, lmax: int) -> Array:
    """A template (2, lmax + 1) from the columns ell, EE, BB: C_ell in uK^2."""
    names, columns = _read(path)
    if len(columns) != 2:
        raise InputError(f"{path}: expected the columns ell, EE, BB")
    _require(path, columns, lmin, lmax)
    return columns[:: -1 if names == ["bb", "ee"] else 1, : lmax + 1]


def read_transfer(path: Path, lmin: int, lmax: int) -> Array:
    """b_ell from text (b alone from ell = 0; ell, b; or ell, T, E, B) or from HEALPix FITS."""
    if re.search(r"\.fits?(\.gz)?$", path.name.lower()):
        columns = np.array(list(open_healpix(path).columns.values()), float)
    else:
        values = read_table(path).numbers()
        indexed = values.shape[1] > 1 and values[:, 0].max() > 2
        columns = _by_multipole(path, values) if indexed else values.T
    transfer = columns[1] if len(columns) > 1 else columns[0]
    _require(path, transfer, lmin, lmax)
    if not 0 < transfer[lmin : lmax + 1].max() < 1.2:
        raise InputError(f"{path}: a transfer function is near 1 at low ell, and this is not")
    return transfer[: lmax + 1]


def write_theory(path: Path, theory: Theory) -> None:
    table = np.vstack([np.arange(theory.scalar.shape[1]), theory.scalar, theory.tensor]).T[2:]
    with atomic_path(path) as partial:
        np.savetxt(partial, table, ["%d", *["%.8e"] * 4], header=" ".join(["ell", *COLUMNS]))
