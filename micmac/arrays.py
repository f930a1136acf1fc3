"""The array type of signatures, a hash of arrays, and a cache that is keyed on their values."""

import hashlib
import json
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise `numpy`."""
    found = (a.__array_namespace__() for a in arrays if hasattr(a, "__array_namespace__"))
    return next((module for module in found if module is not np), np)


Owner = TypeVar("Owner")
Value = TypeVar("Value")
Method = Callable[[Owner, Any], Value]


def remember(count: int) -> Callable[[Method[Owner, Value]], Method[Owner, Value]]:
    """For a pure method of one argument that has `tobytes`: keep the results used most lately.

    Callers must not change them.
    """

    def decorate(method: Method[Owner, Value]) -> Method[Owner, Value]:
        @wraps(method)
        def remembering(owner: Owner, argument: Any) -> Value:
            key, kept = argument.tobytes(), vars(owner).setdefault(f"_kept_{method.__name__}", {})
            kept[key] = kept.pop(key) if key in kept else method(owner, argument)
            if len(kept) > count:
                del kept[next(iter(kept))]
            return kept[key]

        return remembering

    return decorate


def remember_last(method: Method[Owner, Value]) -> Method[Owner, Value]:
    return remember(1)(method)


def digest(*parts: Any) -> str:
    """A short hash of arrays and of values that JSON can hold."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        total.update(part.tobytes() if is_array else json.dumps(part, sort_keys=True).encode())
    return total.hexdigest()[:16]
