"""`micmac apply`: other files' maps through a stored result's cleaning."""

import os
from pathlib import Path

from micmac.errors import InputError
from micmac.io.fits import STOKES, write_healpix
from micmac.io.maps_to_clean import read_maps_to_clean
from micmac.result import cleaning_of, load_result


def apply(folder: Path, maps: list[Path], out: Path, *, overwrite: bool) -> None:
    """Write the cleaned Q and U of `maps` to the FITS file `out`, with the result in `folder`."""
    if os.path.lexists(out) and not overwrite:
        raise InputError(f"{out} exists; choose another name, or replace it with --overwrite")
    result = load_result(folder)
    frame, labels = result.summary["frame"], {"cleaning": result.summary["fingerprint"]}
    cleaned = result.clean(read_maps_to_clean(maps, cleaning_of(result), frame))
    write_healpix(out, cleaned, STOKES, "uK_CMB", labels, frame)
