"""Tables by multipole, from ell = 0."""

import numpy as np

from micmac.arrays import Array
from micmac.errors import InputError


def require_multipoles(source: object, values: Array, lmin: int, lmax: int) -> None:
    if values.shape[-1] <= lmax:
        raise InputError(
            f"{source}: too short: it ends at ell = {values.shape[-1] - 1}, and lmax is {lmax}"
        )
    for ell in range(lmin, lmax + 1):
        if not np.all(values[..., ell] >= 0):
            raise InputError(f"{source}: a value at ell = {ell} is missing or negative")
