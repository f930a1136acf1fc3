"""A result as a folder of files, and what has to hold before one is replaced."""

from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from micmac.arrays import Array
from micmac.data.cmb_bandpowers import CmbBandpowers
from micmac.errors import InputError
from micmac.io.cmb_sacc import write_cmb_bandpowers
from micmac.io.fits import STOKES, open_table, write_healpix
from micmac.io.ledger import replacing, require_free
from micmac.io.storage import FORMAT_VERSION, DamagedFileError, read_json, write_bytes, write_json
from micmac.io.text import require_file
from micmac.provenance import REVISIONS, package_version
from micmac.records import Summary

SUMMARY, CHAINS = "summary.json", "chains.nc"
PLOTS = ("posterior", "traces", "maps", "fit", "elements")  # the last only with patches
# Each map's column names and unit.
_MAPS: dict[str, tuple[tuple[str, ...], str]] = {
    "cmb": (STOKES, "uK_CMB"),
    "cmb_wiener": (STOKES, "uK_CMB"),
    "cmb_variance": (("VARIANCE",), "uK_CMB^2"),
    "chi2": (("CHI2_PER_DOF",), ""),
    "regions": (("REGION",), ""),
}
SCATTER = "sed_scatter"  # a map and a plot, if it was modelled
FILES = (SUMMARY, CHAINS, *(f"{name}.fits" for name in _MAPS))
# A result on bandpowers has these in place of the maps and their plots.
CMB_BANDPOWERS = "cmb_bandpowers.fits"
BANDPOWER_PLOTS = ("posterior", "traces", "cross_spectra", "seds", "cmb_bandpowers")
FORECAST_PLOTS = ("posterior", "budget")  # a forecast has no files but the summary and the chains


class Extent(NamedTuple):
    """What a result is of, and how long it is."""

    fingerprint: str
    method: str
    chains: int
    draws: int


def _maps_of(summary: Summary) -> dict[str, tuple[tuple[str, ...], str]]:
    if "cross_spectra" in summary or "forecast" in summary:
        return {}
    if "sed_scatter" not in summary:
        return _MAPS
    fields = summary["sed_scatter"]["fields"]
    return _MAPS | {SCATTER: (tuple(f"{f.upper()}_{s}" for f in fields for s in "QU"), "")}


def write_files(
    folder: Path,
    summary: Summary,
    chains: xr.DataTree,
    maps: dict[str, Array],
    cmb: CmbBandpowers | None = None,
    *,
    once_staged: Callable[[], None] = lambda: None,
) -> None:
    """The summary goes last, so a folder that has one is complete.

    `once_staged` is called when every file is on disk, and none has yet replaced another.
    """
    labels, frame = summary["labels"], summary["frame"]
    chains.attrs.update(
        format_version=FORMAT_VERSION, **{f"label_{k}": v for k, v in labels.items()}
    )
    with replacing(folder, last=SUMMARY) as new:
        for name, (columns, unit) in _maps_of(summary).items():
            write_healpix(new / f"{name}.fits", maps[name], columns, unit, labels, frame)
        if cmb:
            write_cmb_bandpowers(new / CMB_BANDPOWERS, cmb)
        write_bytes(new / CHAINS, bytes(chains.to_netcdf(engine="h5netcdf")))
        write_json(new / SUMMARY, summary)
        once_staged()


def read_files(folder: Path) -> tuple[Summary, xr.DataTree, dict[str, Array]]:
    summary = read_json(folder / SUMMARY)
    require_file(folder / CHAINS)
    content = BytesIO((folder / CHAINS).read_bytes())  # given a path, HDF5 would need to lock it
    try:
        with xr.open_datatree(content, engine="h5netcdf") as chains:
            chains.load()
    except (OSError, ValueError):
        raise DamagedFileError(folder / CHAINS) from None
    files = {name: open_table(folder / f"{name}.fits") for name in _maps_of(summary)}
    maps = {name: np.array([f.read(c, None) for c in f.columns]) for name, f in files.items()}
    return summary, chains, maps


def require_room(
    folder: Path,
    *,
    plots: bool,
    patched: bool,
    scatter: bool,
    bandpowers: bool = False,
    forecast: bool = False,
    calibration: bool = False,
    bands: bool = False,
) -> None:
    """Find any file of the user's that is in the way, before there is anything to write."""
    files = [*FILES, *[f"{SCATTER}.fits"] * scatter]
    names = [*(PLOTS if patched else PLOTS[:-1]), *[SCATTER] * scatter]
    if bandpowers:
        files, names = [SUMMARY, CHAINS, CMB_BANDPOWERS], [*BANDPOWER_PLOTS]
    if forecast:
        files, names = [SUMMARY, CHAINS], [*FORECAST_PLOTS]
    require_free(folder, files + [CMB_BANDPOWERS] * bands)
    names += ["calibration"] * calibration
    if plots:
        require_free(
            folder / "plots", [f"{name}.{form}" for name in names for form in ("png", "pdf")]
        )


def stored_summary(folder: Path) -> Summary | None:
    try:
        return read_json(folder / SUMMARY) if (folder / SUMMARY).exists() else None
    except DamagedFileError:
        return None


def require_no_loss(folder: Path, stored: Summary | None, new: Extent) -> None:
    """A finished result may be replaced only by one that holds all its draws."""
    if stored is None:
        return
    had, same = stored["sampler"], stored["fingerprint"] == new.fingerprint
    if not same and stored.get("revisions") != REVISIONS:
        reason = "from another revision of the code, whose draws cannot be extended"
    elif not same or stored["method"] != new.method:
        reason = "from other inputs or settings"
        if (camb := stored["versions"].get("camb")) != package_version("camb"):
            reason += f", or from the spectra of CAMB {camb}"
    elif new.chains < had["chains"] or new.draws < had["draws"]:
        reason = (
            f"of {had['chains']} x {had['draws']} draws, and this has {new.chains} x {new.draws}"
        )
    else:
        return
    raise InputError(
        f"{folder} holds a finished result {reason}; "
        "choose another folder, or replace it with --overwrite (in Python, overwrite=True)"
    )
