"""The curvature of the elements' posterior, as a map from unit Gaussians to steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from micmac.arrays import Array
from micmac.inference.newton import inverse_root
from micmac.model.posterior import Posterior, no_correction

# The CMB's freedom can lower a precision by at most this factor; it guards against overshoot.
_SOFTEST = 1e-4


@dataclass(frozen=True)
class Metric:
    """S = local (1 + directions stretch directions^T), with S S^T the elements' covariance."""

    local: sparse.csr_array  # the same with the CMB held; it joins overlapping patches only
    directions: Array  # (n_elements, rank), orthonormal: where the CMB's freedom matters
    stretch: Array  # (rank,)

    @cached_property
    def _local_transposed(self) -> sparse.csc_array:
        return self.local.T

    def _soften(self, vector: Array) -> Array:
        return vector + self.directions @ (self.stretch * (vector @ self.directions))

    def step(self, whitened: Array) -> Array:
        return self.local @ self._soften(whitened)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self._soften(self._local_transposed @ gradient)


def held_precision(posterior: Posterior, elements: Array, cmb: Array) -> sparse.csr_array:
    """Half the action's Hessian with the CMB map held, by differences of its gradient.

    Regions are then independent, so one slot is varied in all of them at once.
    """
    mixing = posterior.mixing

    def gradient(values: Array) -> Array:
        return posterior.data_terms(posterior.clean(values), cmb, no_correction).gradient

    centre, n_slots = gradient(elements), mixing.index.shape[1]
    blocks = np.empty((*mixing.index.shape, n_slots))
    for slot in range(n_slots):
        moving = mixing.slot_of_element == slot
        step = 1e-6 * max(np.abs(elements[moving]).mean(), 1e-4)
        blocks[:, slot] = (gradient(elements + step * moving) - centre) / (2 * step)
    rows, columns = np.broadcast_arrays(mixing.index[:, :, None], mixing.index[:, None, :])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (mixing.size,) * 2)


def build_metric(held: sparse.csr_array, leakage: sparse.csr_array, relief: Array) -> Metric:
    """For the precision held - leakage^T relief leakage."""
    if not held.shape[0]:
        return Metric(held, np.zeros((0, 0)), np.zeros(0))
    n_groups, group = connected_components(held, directed=False)
    members = [np.flatnonzero(group == i) for i in range(n_groups)]
    blocks = [inverse_root(held[chosen][:, chosen].toarray()) for chosen in members]
    local = sparse.csr_array(sparse.block_diag(blocks))[np.argsort(np.concatenate(members))]
    basis, leaks = np.linalg.qr((leakage @ local).toarray().T)
    drop, rotation = np.linalg.eigh(leaks @ relief @ leaks.T)
    return Metric(local, basis @ rotation, np.abs(1 - drop).clip(_SOFTEST) ** -0.5 - 1)
