"""Whether the data settle the foregrounds' SEDs."""

import numpy as np

from micmac.arrays import Array
from micmac.sky.mixing import Mixing

# Of an SED's error over its size. Past this it could point almost anywhere, the CMB's way included.
LOOSEST = 0.25


def looseness(mixing: Mixing, mean: Array, sd: Array, noise: Array) -> Array:
    """For each foreground, in its worst region, from the elements' mean and sd.

    It is the rms error of the SED over its rms size, with each channel in units of its `noise`,
    which is a variance (n_channels,).
    """
    columns = slice(1, 1 + len(mixing.form.pivots))
    centre, spread = mixing.matrices(mean), mixing.matrices(sd) - mixing.constant
    error, size = (
        (values[..., columns] ** 2 / noise[:, None]).sum(axis=1) for values in (spread, centre)
    )
    return np.sqrt(error / (error + size)).max(axis=0)


def sed_warnings(loose: Array, pivots: Array, *, sampled: bool = True) -> list[str]:
    """For a flat prior on the elements. `pivots` are in GHz."""
    if not np.any(loose > LOOSEST):
        return []
    named = " and ".join(f"{pivot:g}" for pivot in pivots[loose > LOOSEST])
    cure = "Set `sed_prior`, such as 0.1, or fit fewer `foregrounds`."
    if len(pivots) > 2:
        cure = "Fit two `foregrounds`, to which `sed_prior` can apply."
    effect = "the chains mix slowly" if sampled else "its forecast is rough"
    return [
        f"UNCONSTRAINED SEDs: the data do not settle the SED of the foreground at {named} GHz, so "
        f"r is looser than it need be, and {effect}. {cure}"
    ]
