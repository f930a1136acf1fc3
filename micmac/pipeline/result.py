"""A finished analysis, in memory and as a folder of files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from micmac.arrays import Array
from micmac.io.fits import open_table, write_healpix
from micmac.io.paths import locate
from micmac.io.storage import FORMAT_VERSION, read_json, write_bytes, write_json

SUMMARY = "summary.json"
STOKES = ("Q_POLARISATION", "U_POLARISATION")
# Each map's column names and unit.
_MAPS = {
    "cmb": (STOKES, "uK_CMB"),
    "cmb_wiener": (STOKES, "uK_CMB"),
    "cmb_variance": (("VARIANCE",), "uK_CMB^2"),
    "chi2": (("CHI2_PER_DOF",), ""),
    "regions": (("REGION",), ""),
}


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


def save_result(result: Result, folder: Path) -> None:
    """The summary goes last, so a folder that has one is complete."""
    (folder / SUMMARY).unlink(missing_ok=True)
    labels, frame = result.summary["labels"], result.summary["frame"]
    for name, (columns, unit) in _MAPS.items():
        write_healpix(folder / f"{name}.fits", result.maps[name], columns, unit, labels, frame)
    result.chains.attrs.update(
        format_version=FORMAT_VERSION, **{f"label_{k}": v for k, v in labels.items()}
    )
    write_bytes(folder / "chains.nc", bytes(result.chains.to_netcdf(engine="h5netcdf")))
    write_json(folder / SUMMARY, result.summary)


def load_result(folder: str | Path) -> Result:
    """Open the folder that a run wrote."""
    folder = locate(folder)
    summary = read_json(folder / SUMMARY)
    with xr.open_datatree(folder / "chains.nc", engine="h5netcdf") as chains:
        chains.load()
    files = {name: open_table(folder / f"{name}.fits") for name in _MAPS}
    maps = {name: np.array([f.read(c, None) for c in f.columns]) for name, f in files.items()}
    return Result(summary, chains, maps)
