"""The bins of multipole that a forecast, or a measurement of bandpowers, takes."""

import numpy as np

from micmac.arrays import Array

_WIDEST_BIN, _BIN_SHARE = 12, 0.2  # a bin is this share of its first multipole wide, up to a limit


def bin_shares(ells: Array, modes: Array, least: float) -> Array:
    """The share of each multipole that goes into each bin, (n_bins, n_ell).

    No bin has under `least` of the `modes` (n_ell,). Where that needs a wider bin, a multipole is
    split between two, so that the bins change smoothly with the mask.
    """
    counted, ends = np.cumsum(modes), [0]
    while ends[-1] < len(ells):
        ends.append(ends[-1] + int(np.clip(_BIN_SHARE * ells[ends[-1]], 1, _WIDEST_BIN)))
    edges = [0.0]
    for end in ends[1:-1]:
        edges.append(max(counted[end - 1], edges[-1] + least))
    inner = [edge for edge in edges[1:] if edge < counted[-1] - least]
    below = np.clip((np.array(inner)[:, None] - counted) / modes.clip(1e-12) + 1, 0, 1)
    return np.diff(below, axis=0, prepend=0, append=1) if inner else np.ones((1, len(ells)))
