"""Patches from the data: split a HEALPix pixel into its four children where chi-square asks."""

import heapq

import healpy as hp
import numpy as np
from scipy.linalg import null_space

from micmac.arrays import Array
from micmac.model.patches import healpix_patches
from micmac.model.problem import Problem

_SIGNIFICANT = 5.0  # sigma of the fall in chi-square, for a split to be made

Node = tuple[int, int]  # nside and NESTED pixel; nside 0 is the whole sky


def split_patches(problem: Problem) -> Array:
    """A label map, negative where unobserved. The most rewarding split is always made first."""
    observation, settings = problem.observation, problem.settings.adaptive
    finest = min(settings.nside, observation.nside)
    leaf = hp.ring2nest(finest, healpix_patches(finest, observation.nside))
    scatters, n_free = _scatters(problem, leaf), len(problem.form.pivots)

    def leaves(node: Node) -> slice:
        size = (finest // node[0]) ** 2 if node[0] else len(scatters)
        return slice(node[1] * size, (node[1] + 1) * size)

    def chi2(node: Node) -> float:
        return _least_chi2(scatters[leaves(node)].sum(axis=0), n_free)

    def children(node: Node) -> list[Node]:
        below = (
            [(2 * node[0], 4 * node[1] + i) for i in range(4)]
            if node[0]
            else [(1, i) for i in range(12)]
        )
        return [child for child in below if child[0] <= finest and scatters[leaves(child)].any()]

    def ranked(node: Node) -> tuple[float, Node]:
        """Minus the gain for each patch added, beyond what noise alone would give."""
        parts = children(node)
        if len(parts) == 1:
            return ranked(parts[0])
        added = (len(parts) - 1) * n_free * (scatters.shape[-1] - n_free)
        gain = chi2(node) - sum(map(chi2, parts)) - added
        worthwhile = parts and gain > _SIGNIFICANT * np.sqrt(2 * added)
        return (-gain / (len(parts) - 1) if worthwhile else 0.0), node

    patches = [ranked((0, 0))]
    while patches[0][0] < 0 and len(patches) + len(children(patches[0][1])) - 1 <= settings.count:
        for child in children(heapq.heappop(patches)[1]):
            heapq.heappush(patches, ranked(child))
    labels = np.full(len(scatters), -1)
    for label, node in enumerate(sorted(node for _, node in patches)):
        labels[leaves(node)] = label
    return np.where(observation.observed, labels[leaf], -1)


def splitting_helps(problem: Problem, region: Array) -> bool:
    """Whether cutting the regions (npix,) about fourfold finer lowers chi-square significantly.

    The fall is measured against the noise that is left, so wrong depths do not pass for one.
    """
    observation, n_free = problem.observation, len(problem.form.pivots)
    n_regions, seen = region.max() + 1, observation.observed
    nside = min(2 ** int(np.log2(n_regions) // 2), observation.nside)
    pairs = np.stack([region, healpix_patches(nside, observation.nside)]) * seen
    (parent, _), leaf = np.unique(pairs, axis=1, return_inverse=True)
    parts = _scatters(problem, leaf)
    wholes = np.array([parts[parent == index].sum(axis=0) for index in range(n_regions)])
    n_left = parts.shape[-1] - n_free
    added = (parts.any(axis=(1, 2)).sum() - n_regions) * n_free * n_left
    left = _least_chi2(parts, n_free)
    expected = added * left / max(2 * seen.sum() * n_left - added, 1)
    gain = _least_chi2(wholes, n_free) - left - expected
    return bool(added and gain > _SIGNIFICANT * expected * np.sqrt(2 / added))


def _least_chi2(scatters: Array, n_free: int) -> float:
    """The least d^T P d with one B for each scatter: what is outside its strongest directions."""
    return float(np.linalg.eigvalsh(scatters)[..., :-n_free].sum())


def _scatters(problem: Problem, leaf: Array) -> Array:
    """Each leaf's scatter of the whitened channels, without the CMB and the known SEDs."""
    observation, form, seen = problem.observation, problem.form, problem.observation.observed
    rms = np.sqrt(observation.variance[:, seen])
    typical = rms.mean(axis=1, keepdims=True)
    known = form.known_columns / typical
    whitened = observation.maps[..., seen] / (typical * (rms / typical).mean(axis=0))[:, None]
    values = np.einsum("ck,csp->pks", null_space(known.T), whitened)
    scatters = np.zeros((leaf.max() + 1, values.shape[1], values.shape[1]))
    for index in np.unique(leaf[seen]):
        inside = values[leaf[seen] == index]
        scatters[index] = np.einsum("pis,pjs->ij", inside, inside)
    return scatters
