"""Downloads, which are kept only if they are whole."""

import shutil
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

from micmac.config.case import Download
from micmac.errors import InputError, MicmacError
from micmac.io.fits import open_table
from micmac.io.storage import atomic_path, file_hash

_TIMEOUT = 60  # seconds without data


def require_allowed(source: Download, name: str, *, allowed: bool) -> None:
    if not allowed:
        raise InputError(
            f"{name} is not in the data folder and `download` is off; it is at {source.url}"
        )


@contextmanager
def _downloading(url: str, path: Path, sha256: str | None, cure: str) -> Iterator[Path]:
    """A file of the right length and hash, to check further: an InputError then rejects it."""
    with atomic_path(path) as partial:
        try:
            with urlopen(url, timeout=_TIMEOUT) as response, partial.open("wb") as file:
                shutil.copyfileobj(response, file)
                promised = response.headers.get("Content-Length")
            if promised is not None and partial.stat().st_size != int(promised):
                raise InputError(f"cut off after {partial.stat().st_size} of {promised} bytes")
            if sha256 and file_hash(partial) != sha256:
                raise InputError("its SHA-256 is not the expected one")
            yield partial
        except (OSError, HTTPException, InputError) as error:
            raise MicmacError(f"could not download {url} ({error}); try again, or {cure}") from None


def download_map(url: str, path: Path, sha256: str | None) -> None:
    with _downloading(url, path, sha256, f"put {path.name} in the data folder") as partial:
        try:
            open_table(partial)
        except InputError:
            raise InputError("cut off, or not a HEALPix file") from None


def fetch_release(source: Download, dataset: str, folder: Path, *, allowed: bool) -> None:
    """Of a tar archive, the folder that holds the file `dataset` becomes `folder`."""
    require_allowed(source, dataset, allowed=allowed)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder.parent, prefix=".partial-") as scratch:
        archive, unpacked = Path(scratch, source.file), Path(scratch, "unpacked")
        cure = "unpack it in the data folder"
        with _downloading(source.url, archive, source.sha256, cure) as partial:
            try:
                with tarfile.open(partial) as tar:
                    tar.extractall(unpacked, filter="data")
            except (tarfile.TarError, EOFError, zlib.error) as error:
                raise InputError(f"cut off, or not a plain tar archive: {error}") from None
            if not (found := sorted(unpacked.rglob(dataset))):
                raise InputError(f"it holds no {dataset}")
        found[0].parent.replace(folder)
