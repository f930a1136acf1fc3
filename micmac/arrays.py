"""The array type of signatures, and a cache that is keyed on an array's values."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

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
