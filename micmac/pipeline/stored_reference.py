"""The reference point as a checkpoint's arrays: one for each field of it and of its parts."""

from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_type_hints

import numpy as np
from scipy import sparse

from micmac.pipeline.checkpoints import Stored

# The names that released checkpoints have for an array, and the prefixes for a part's arrays.
_NAMES = {"weight": "depth", "rates": "leakage"}
_PREFIXES = {"low_block": "block_", "mask_term": "missed_"}
_SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def to_arrays(part: Any, prefix: str = "") -> Stored:
    arrays: Stored = {}
    for name in (field.name for field in fields(part)):
        value, key = getattr(part, name), prefix + name if prefix else _NAMES.get(name, name)
        if is_dataclass(value):
            arrays |= to_arrays(value, _PREFIXES.get(name, ""))
        elif isinstance(value, sparse.csr_array):
            arrays |= {f"{key}_{one}": np.asarray(getattr(value, one)) for one in _SPARSE_PARTS}
        elif value is not None:
            arrays[key] = np.asarray(value)
    return arrays


def from_arrays(kind: Any, arrays: Stored, prefix: str = "") -> Any:
    """The inverse of `to_arrays`. A field that an earlier release lacked keeps its default."""
    values = {}
    for name, hint in get_type_hints(kind).items():
        key, own = prefix + name if prefix else _NAMES.get(name, name), _PREFIXES.get(name, "")
        if own and any(stored.startswith(own) and arrays[stored].size for stored in arrays):
            values[name] = from_arrays(get_args(hint)[0], arrays, own)
        elif is_dataclass(hint):
            values[name] = from_arrays(hint, arrays)
        elif hint is sparse.csr_array:
            *matrix, shape = (arrays[f"{key}_{one}"] for one in _SPARSE_PARTS)
            values[name] = sparse.csr_array(tuple(matrix), tuple(shape))
        elif key in arrays:
            values[name] = hint(arrays[key]) if hint in (float, bool) else arrays[key]
    return kind(**values)
