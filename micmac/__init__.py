"""Foreground cleaning of CMB polarisation maps with the pixel-domain MICMAC method.

    import micmac

    result = micmac.run("analysis.yaml", "out")
    print(result.summary["r"])

The names in `__all__` are the public API; the subpackages may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from micmac.errors import InputError, MicmacError, SolverError

if TYPE_CHECKING:
    from micmac.pipeline.result import Result, load_result
    from micmac.pipeline.run import run

__version__ = "0.2.0"
__all__ = ["InputError", "MicmacError", "Result", "SolverError", "load_result", "run"]

# Imported on first use, so that `micmac --help` and parsing the workflow stay quick.
_HOMES = {"Result": "result", "load_result": "result", "run": "run"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'micmac' has no attribute {name!r}")
    return getattr(import_module(f"micmac.pipeline.{_HOMES[name]}"), name)
