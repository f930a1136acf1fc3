"""The `key = value` lines of a CosmoMC .dataset file.

GetDist can parse these, but only as UTF-8, and its errors name neither the file nor the line.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from micmac.errors import InputError
from micmac.io.text import read_text

_FLAGS = {"t": True, "true": True, "f": False, "false": False}
_COMMENT = r"\s*[#;!]|\s*$"


@dataclass(frozen=True)
class Dataset:
    """A key with no value counts as absent. Without a default, that is an error."""

    source: Path
    values: dict[str, str]
    files: list[Path]  # itself, and those that it includes
    _asked: set[str] = field(default_factory=set)

    def text(self, key: str, default: str | None = None) -> str:
        self._asked.add(key)
        if (found := self.values.get(key) or default) is None:
            raise InputError(f"{self.source}: has no `{key}`; it may be truncated")
        return found

    def words(self, key: str, default: list[str] | None = None) -> list[str]:
        return self.text(key, None if default is None else " ".join(default)).split()

    def flag(self, key: str, default: bool) -> bool:
        if (found := _FLAGS.get(self.text(key, str(default)).strip(".").lower())) is None:
            raise InputError(f"{self.source}: {key}: expected T or F, not {self.text(key)!r}")
        return found

    def number(self, key: str, default: float | None = None, least: float = 0) -> float:
        text = self.text(key, None if default is None else str(default))
        try:
            if least <= (value := float(text.lower().replace("d", "e"))) < float("inf"):
                return value
        except ValueError:
            pass
        raise InputError(f"{self.source}: {key}: expected a number from {least:g} up, not {text!r}")

    def whole(self, key: str, default: int | None = None, least: int = 0) -> int:
        if (value := self.number(key, default, least)) % 1 or value > 100_000:
            raise InputError(
                f"{self.source}: {key}: expected a count or a multipole, not {value:g}"
            )
        return int(value)

    def path(self, key: str, name: str | None = None) -> Path:
        """The file that a key names, from this one's folder."""
        return self.source.parent / (name or self.text(key)).strip("\"'").replace("\\", "/")

    def unread(self) -> list[str]:
        return [key for key, value in self.values.items() if value and key not in self._asked]


def read_dataset(path: Path, within: tuple[Path, ...] = ()) -> Dataset:
    """With what INCLUDE(file) adds, and what DEFAULT(file) gives for keys that are not set."""
    if path.resolve() in within:
        raise InputError(f"{path}: includes itself")
    values: dict[str, str] = {}
    defaults: dict[str, str] = {}
    files = [path]
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip() == "END":
            break
        if re.match(_COMMENT, line):
            continue
        if other := re.fullmatch(r"\s*(INCLUDE|DEFAULT)\((.+)\)\s*", line):
            inner = read_dataset(path.parent / other[2].strip(), (*within, path.resolve()))
            files += inner.files
            if other[1] == "DEFAULT":
                defaults = inner.values | defaults
                continue
            found = inner.values
        elif "=" in line:
            key, value = line.split("=", 1)
            found = {key.strip(): re.sub(r"\s+#.*", "", value).strip()}
        else:
            raise InputError(
                f"{path}, line {number}: expected `key = value`, as in a .dataset file"
            )
        if twice := [key for key in found if values.get(key, found[key]) != found[key]]:
            raise InputError(f"{path}, line {number}: `{twice[0]}` is set twice")
        values |= found
    return Dataset(path, defaults | values, files)
