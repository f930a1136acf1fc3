"""Paths, text and YAML, however a person wrote them or an editor saved them."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

import yaml

from micmac.errors import InputError

_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})")


def locate(name: str | Path, folder: Path = Path()) -> Path:
    """The path with `~`, `$NAME` and `${NAME}` expanded; a relative one starts at `folder`."""

    def value(variable: re.Match[str]) -> str:
        found = os.environ.get(variable[1] or variable[2])
        if not found and not (folder / str(name)[: variable.end()]).exists():
            raise InputError(f"{name}: the environment variable {variable[0]} is not set")
        return found or variable[0]

    if "$" in str(name) and (folder / name).is_file():
        return folder / name
    try:
        return folder / Path(_VARIABLE.sub(value, str(name))).expanduser()
    except RuntimeError:
        raise InputError(f"{name}: there is no such home folder") from None


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}")


MAX_TEXT_BYTES = 2**25
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, -16 or -32, else Windows-1252, with any line ending."""
    require_file(path)
    if path.stat().st_size > most_bytes:
        raise InputError(f"{path}: over {most_bytes >> 20} MB, too large for a text input")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return re.sub(r"\r\n?", "\n", text).translate(_LOOKALIKES)


class _Loader(yaml.SafeLoader):
    """Refuses repeated keys, reads 1e-3 as a number, and 040 as forty rather than octal."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    problem = f"the key {key.value!r} appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        return int(node.value) if node.value.isdigit() else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"^0\d+$"), ["0"])
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def read_yaml(path: Path, *, may_be_empty: bool = False) -> dict[str, Any]:
    values = parse_yaml(re.sub(r"[ \t]+$", "", read_text(path), flags=re.MULTILINE), path)
    if values is None and may_be_empty:
        return {}
    if not isinstance(values, dict):
        raise InputError(f"{path}: expected lines of `key: value`")
    return values


def parse_yaml(text: str, path: object) -> Any:
    """`path` names the text's source."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " (use spaces, not tabs)" if "\\t" in str(error.problem) else ""
        raise InputError(f"{path}{line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
