"""A finished analysis, in memory and as a folder of files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from micmac.arrays import Array
from micmac.io.fits import open_table, write_healpix
from micmac.io.ledger import adopt, has_ledger, replacing
from micmac.io.storage import FORMAT_VERSION, DamagedFileError, read_json, write_bytes, write_json
from micmac.io.text import locate, require_file

SUMMARY, CHAINS = "summary.json", "chains.nc"
PLOTS = ("posterior", "traces", "maps", "elements")  # the last only with patches
STOKES = ("Q_POLARISATION", "U_POLARISATION")
# Each map's column names and unit.
_MAPS = {
    "cmb": (STOKES, "uK_CMB"),
    "cmb_wiener": (STOKES, "uK_CMB"),
    "cmb_variance": (("VARIANCE",), "uK_CMB^2"),
    "chi2": (("CHI2_PER_DOF",), ""),
    "regions": (("REGION",), ""),
}
FILES = (SUMMARY, CHAINS, *(f"{name}.fits" for name in _MAPS))


@dataclass(frozen=True)
class Result:
    """What a run found. docs/outputs.md describes each part.

    `summary` is summary.json; `chains` has ArviZ's groups; `maps` holds RING maps of shape
    (n_columns, npix), with NaN where the sky is unobserved.
    """

    summary: dict[str, Any]
    chains: xr.DataTree
    maps: dict[str, Array]

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, with dimensions (chain, draw, ...)."""
        return self.chains.children["posterior"].to_dataset()


def save_result(result: Result, folder: Path, *, adopting: bool = False) -> None:
    """The summary goes last, so a folder that has one is complete."""
    labels, frame = result.summary["labels"], result.summary["frame"]
    result.chains.attrs.update(
        format_version=FORMAT_VERSION, **{f"label_{k}": v for k, v in labels.items()}
    )
    with replacing(folder, last=SUMMARY, adopting=adopting) as new:
        for name, (columns, unit) in _MAPS.items():
            write_healpix(new / f"{name}.fits", result.maps[name], columns, unit, labels, frame)
        write_bytes(new / CHAINS, bytes(result.chains.to_netcdf(engine="h5netcdf")))
        write_json(new / SUMMARY, result.summary)


def load_result(folder: str | Path) -> Result:
    """Open the folder that a run wrote."""
    folder = locate(folder)
    summary = read_json(folder / SUMMARY)
    require_file(folder / CHAINS)
    try:
        with xr.open_datatree(folder / CHAINS, engine="h5netcdf") as chains:
            chains.load()
    except (OSError, ValueError):
        raise DamagedFileError(folder / CHAINS) from None
    files = {name: open_table(folder / f"{name}.fits") for name in _MAPS}
    maps = {name: np.array([f.read(c, None) for c in f.columns]) for name, f in files.items()}
    return Result(summary, chains, maps)


def adopt_unlisted_result(folder: Path) -> None:
    """Release 0.1.0 kept no ledger, so its files are known by their contents."""

    def holds(name: str, *marks: str) -> bool:
        content = (folder / name).read_bytes() if (folder / name).is_file() else b""
        return all(mark.encode() in content for mark in marks)

    if has_ledger(folder) or not holds(CHAINS, "format_version", "sample_stats"):
        return
    plots = [name for name in PLOTS if holds(f"plots/{name}.pdf", "Matplotlib", "STIXGeneral")]
    pngs = [f"{name}.png" for name in plots if holds(f"plots/{name}.png", "Matplotlib")]
    adopt(folder / "plots", [*pngs, *(f"{name}.pdf" for name in plots)])
    marks = {
        f"{name}.fits": (*columns, unit, "POLCCONV") for name, (columns, unit) in _MAPS.items()
    }
    marks |= {CHAINS: (), SUMMARY: ("format_version", "fingerprint")}
    adopt(folder, [name for name in marks if holds(name, *marks[name])])
