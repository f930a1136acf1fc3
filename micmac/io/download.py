"""Downloads that never leave part of a file in its place."""

import shutil
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

from micmac.errors import InputError, MicmacError
from micmac.io.fits import open_table
from micmac.io.storage import atomic_path, file_hash

_TIMEOUT = 60  # seconds without data


def download_map(url: str, path: Path, sha256: str | None) -> None:
    """Keep the file only if its length, its hash (when known) and its FITS table are whole."""

    def failure(cause: object) -> MicmacError:
        return MicmacError(
            f"could not download {url} ({cause}); try again, or put {path.name} in the data folder"
        )

    with atomic_path(path) as partial:
        try:
            with urlopen(url, timeout=_TIMEOUT) as response, partial.open("wb") as file:
                shutil.copyfileobj(response, file)
                promised = response.headers.get("Content-Length")
        except (OSError, HTTPException) as error:
            raise failure(error) from None
        if promised is not None and partial.stat().st_size != int(promised):
            raise failure(f"cut off after {partial.stat().st_size} of {promised} bytes")
        if sha256 and file_hash(partial) != sha256:
            raise failure("its SHA-256 is not the expected one")
        try:
            open_table(partial)
        except InputError:
            raise failure("cut off, or not a HEALPix file") from None
