"""The maps of a CMBlikes release, and the names of the spectra between them."""

from collections.abc import Sequence
from typing import NamedTuple

from micmac.data.windows import FIELDS
from micmac.errors import InputError
from micmac.io.dataset import Dataset


class Maps(NamedTuple):
    """The file's maps, and those of them that are used."""

    names: list[str]
    fields: list[str]
    used: list[int]

    def pair(self, spectrum: str, where: str) -> tuple[int, int]:
        """Of `names`, for a spectrum that is written AxB. A name may hold an x itself."""
        for at in (i for i, letter in enumerate(spectrum) if letter == "x"):
            if spectrum[:at] in self.names and spectrum[at + 1 :] in self.names:
                return self.names.index(spectrum[:at]), self.names.index(spectrum[at + 1 :])
        raise InputError(f"{where}: {spectrum!r} has an unknown map; it is not in map_names")

    def places(self, spectra: Sequence[str], where: str) -> dict[tuple[int, int], int]:
        """The position in `spectra` of each pair (i <= j) of the used maps that is among them."""
        found: dict[tuple[int, int], int] = {}
        for position, spectrum in enumerate(spectra):
            if set(pair := self.pair(spectrum, where)) <= set(self.used):
                i, j = sorted(map(self.used.index, pair))
                if found.setdefault((i, j), position) != position:
                    raise InputError(f"{where}: {spectrum} is listed twice")
        return found

    def label(self, pair: Sequence[int]) -> str:
        return "x".join(self.names[self.used[i]] for i in pair)


def maps_of(dataset: Dataset, chosen: Sequence[str] | None) -> tuple[Maps, list[str]]:
    path = dataset.source
    if not dataset.text("map_names", ""):
        raise InputError(f"{path}: has no `map_names`, so it holds no spectra between channels")
    names, fields = dataset.words("map_names"), dataset.words("map_fields")
    if len(names) != len(fields) or len(set(names)) < len(names):
        raise InputError(f"{path}: `map_names` needs distinct names, one for each of `map_fields`")
    if unknown := [field for field in fields if field not in ("T", "E", "B", "P")]:
        raise InputError(f"{path}: map_fields: {unknown[0]!r} is none of T, E, B and P")
    in_use = dataset.words("fields_use", fields)
    own = dataset.words("maps_use", [n for n, f in zip(names, fields, strict=True) if f in in_use])
    if unknown := [name for name in chosen or own if name not in names]:
        key = "maps" if chosen else "maps_use"
        raise InputError(f"{path}: {key}: unknown map {unknown[0]!r}; there are {' '.join(names)}")
    wanted = [i for i, name in enumerate(names) if name in (chosen or own)]
    used = [i for i in wanted if fields[i] in FIELDS]
    if not used:
        raise InputError(f"{path}: none of the maps in use is of E or B")
    left = ", ".join(names[i] for i in wanted if i not in used)
    dataset.text("maps_required", "")  # the windows say which these are
    return Maps(names, fields, used), [f"Left out, as neither E nor B: {left}."] * bool(left)
