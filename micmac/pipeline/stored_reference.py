"""The reference point as a checkpoint's arrays: one for each field of it and of its parts."""

from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_type_hints

import numpy as np
from scipy import sparse

from micmac.pipeline.checkpoints import Stored

_SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def to_arrays(part: Any, prefix: str = "") -> Stored:
    """A dataclass as arrays, named by their path in it, such as "transport.coupling.low"."""
    arrays: Stored = {}
    for field in fields(part):
        value, key = getattr(part, field.name), prefix + field.name
        if is_dataclass(value):
            arrays |= to_arrays(value, f"{key}.")
        elif isinstance(value, sparse.csr_array):
            arrays |= {f"{key}.{one}": np.asarray(getattr(value, one)) for one in _SPARSE_PARTS}
        elif value is not None:
            arrays[key] = np.asarray(value)
    return arrays


def from_arrays(kind: Any, arrays: Stored, prefix: str = "") -> Any:
    """The dataclass `kind` that `to_arrays` was given. A part that was None has no arrays."""
    values = {}
    for name, hint in get_type_hints(kind).items():
        key = prefix + name
        if hint is sparse.csr_array:
            *matrix, shape = (arrays[f"{key}.{one}"] for one in _SPARSE_PARTS)
            values[name] = sparse.csr_array(tuple(matrix), tuple(shape))
        elif key in arrays:
            values[name] = hint(arrays[key]) if hint in (float, bool) else arrays[key]
        elif any(stored.startswith(f"{key}.") for stored in arrays):
            values[name] = from_arrays((get_args(hint) or [hint])[0], arrays, f"{key}.")
    return kind(**values)
