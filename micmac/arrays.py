"""The array type of signatures, a hash of arrays, and a cache that is keyed on their values."""

import hashlib
import json
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


Owner = TypeVar("Owner")
Value = TypeVar("Value")


def remember_last(method: Callable[[Owner, Any], Value]) -> Callable[[Owner, Any], Value]:
    """For a pure method of one argument that has `tobytes`. Callers must not change its result."""
    slot = f"_last_{method.__name__}"

    @wraps(method)
    def remembering(owner: Owner, argument: Any) -> Value:
        key, kept = argument.tobytes(), vars(owner)
        if slot not in kept or kept[slot][0] != key:
            kept[slot] = key, method(owner, argument)
        return kept[slot][1]

    return remembering


def digest(*parts: Any) -> str:
    """A short hash of arrays and of values that JSON can hold."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        total.update(part.tobytes() if is_array else json.dumps(part, sort_keys=True).encode())
    return total.hexdigest()[:16]
