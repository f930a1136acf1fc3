"""PySM's own presets: which there are, the files that they read, and seeded models of them."""

import logging
import os
import re
import tomllib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np
from astropy.utils import data as astropy_data

from micmac.errors import InputError

_SEEDS = {"ModifiedBlackBodyRealization": 3, "PowerLawRealization": 2}  # how many each takes
_UNLISTED_FILES = {  # named in the class, and not in the preset
    "HensleyDraine2017": ("pysm_2/sil_fe*.dat", "pysm_2/car_*.dat", "pysm_2/COM_CompMap_dust-*"),
}


@cache
def pysm_presets() -> dict[str, dict[str, Any]]:
    """Read from PySM's own list without importing it, which is slow."""
    return tomllib.loads(distribution("pysm3").locate_file("pysm3/data/presets.cfg").read_text())


def local_templates(preset: str) -> list[Path]:
    """The preset's files under PYSM_LOCAL_DATA. Those that PySM downloads go with its version."""

    def patterns(settings: dict[str, Any]) -> Iterator[str]:
        yield from _UNLISTED_FILES.get(settings.get("class", ""), ())
        for value in settings.values():
            if isinstance(value, dict):
                yield from patterns(value)
            elif isinstance(value, str) and re.search(r"\.(fits|gz|dat|txt|npz)$", value):
                yield re.sub(r"\{\w+\}", "*", value.replace("{nside}", "2048"))

    folder = os.environ.get("PYSM_LOCAL_DATA")
    found = patterns(pysm_presets().get(preset, {})) if folder else ()
    return sorted({path for pattern in found for path in Path(folder or "").glob(pattern)})


def _seeds(count: int, *key: object) -> list[int]:
    entropy = [zlib.crc32(str(part).encode()) for part in key]
    return [int(seed) for seed in np.random.SeedSequence(entropy).generate_state(count)]


@contextmanager
def seeded(*key: object) -> Iterator[None]:
    """PySM draws from NumPy's global generator. Seed it, and give the caller's state back."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(_seeds(1, *key)[0])  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def pysm_model(preset: str, nside: int, seed: int, *, download: bool) -> Any:
    import pysm3

    logging.getLogger("pysm3").setLevel(logging.CRITICAL)
    settings = dict(pysm_presets()[preset])
    if count := _SEEDS.get(settings.get("class", "")):
        settings["seeds"] = _seeds(count, seed, preset)
    try:
        with seeded(seed, preset), astropy_data.conf.set_temp("allow_internet", download):
            return pysm3.Sky(nside, component_config={preset: settings}).components[0]
    except OSError as error:
        named = re.search(r"(?:pysm-data/|file )(\S+\.(?:fits|dat|txt|npz))", str(error))
        raise InputError(
            f"PySM's {preset} needs {named[1] if named else f'a template ({error})'}, which is not "
            f"on disk and {'could not' if download else 'may not'} be downloaded. Set "
            "PYSM_LOCAL_DATA to a folder that holds it, or ask for `templates: synthetic`"
        ) from None
