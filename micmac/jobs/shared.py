"""Stages that many runs share: spectra, foregrounds and footprints."""

import json
import sys
from pathlib import Path
from typing import Any

import numba
import numpy as np

from micmac.config.analysis import SpectraFiles
from micmac.config.base import MAX_NSIDE
from micmac.config.case import Mask, Scenario, Sky
from micmac.errors import InputError
from micmac.io.fits import write_healpix
from micmac.io.storage import file_hash, read_arrays, write_arrays
from micmac.io.theory_files import read_theory, write_theory
from micmac.model.planck import planck_theory
from micmac.model.spectra import Theory
from micmac.provenance import package_version
from micmac.simulation.footprints import builtin_footprint, download_map, file_footprint, widened
from micmac.simulation.foregrounds import describe_templates, foreground_maps
from micmac.simulation.observe import Truth, simulate_truth


def compute_spectra(spectra: Path) -> None:
    origin = f"Planck 2018 from CAMB {package_version('camb')}; C_ell in uK^2"
    write_theory(spectra, planck_theory(3 * MAX_NSIDE - 1), origin)


def simulate_foregrounds(
    files: list[Path], foregrounds: Path, specification: dict[str, Any], download: bool
) -> None:
    if "pysm3" not in sys.modules:  # compiling PySM's few array formulas takes longer than they run
        vars(numba.config)["DISABLE_JIT"] = True
    sky, templates = Sky(**specification["sky"]), specification["templates"]
    frequencies, nside, lmax = (specification[key] for key in ("frequencies", "nside", "lmax"))
    maps = foreground_maps(sky, np.array(frequencies), nside, lmax, templates, download=download)
    label = describe_templates(sky, templates)
    inputs = json.dumps({file.name: file_hash(file) for file in files})
    write_arrays(
        foregrounds,
        {"maps": maps, "frequencies": frequencies, "templates": label, "inputs": inputs},
    )


def download_mask(file: Path, source: dict[str, Any], download: bool) -> None:
    if not download:
        raise InputError(
            f"{file.name} is not in the data folder and `download` is off; it is at {source['url']}"
        )
    download_map(source["url"], file, source["sha256"])


def build_footprint(files: list[Path], footprint: Path, specification: dict[str, Any]) -> None:
    mask, nside = Mask(**specification["mask"]), specification["nside"]
    if mask.source is None:
        hits = builtin_footprint(str(mask.builtin), nside)
    else:
        changes: dict[str, Any] = {"file": files[0].name}
        if mask.download and files[0].name == mask.download.file:
            changes["column"] = mask.download.column
        hits = file_footprint(mask.source.model_copy(update=changes), files[0].parent, nside)
    origin = {"mask": files[0].name if files else f"built-in {mask.builtin}"}
    if files:
        origin["sha256"] = file_hash(files[0])
    write_healpix(footprint, widened(hits, mask.widen)[None], ["HITS"], "", origin, "G")


def load_truth(scenario: Scenario, spectra: Path, foregrounds: Path) -> tuple[Theory, Truth]:
    """The theory, and the sky that the scenario's seed draws from it."""
    theory = read_theory(
        SpectraFiles(file=spectra.name), spectra.parent, 2, 3 * scenario.case.nside - 1
    )
    return theory, simulate_truth(scenario, theory, read_arrays(foregrounds)["maps"])
