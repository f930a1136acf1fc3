"""Pulls: how a Wiener filter's action changes with the sky fields' spectra.

For data of covariance Sigma, the pull is phi = Y^T U^T Sigma^-1 d, where U holds the CMB's SED and
the moments. The filter is then Lambda phi, and d^T Sigma^-1 d changes by -phi^T dLambda phi. Here
Lambda includes C, and has a block (2 n_sky, 2 n_sky) for each multipole.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from micmac.arrays import Array
from micmac.likelihood.pixel.stack_conditional import StackConditional
from micmac.sky.scatter import SedScatter
from micmac.sphere.transforms import Harmonics, Isotropic


def sky_blocks(cmb: Array, scatter: Array) -> Array:
    """From the CMB's (..., n_ell, 2, 2), and the scatter's (..., n_ell, k, k) for E and B alike."""
    size = 2 + 2 * scatter.shape[-1]
    blocks = np.zeros((*scatter.shape[:-2], size, size))
    blocks[..., :2, :2] = cmb
    blocks[..., 2::2, 2::2] = blocks[..., 3::2, 3::2] = scatter
    return blocks


def _root(covariance: Isotropic, scatter: SedScatter) -> Array:
    """R, with R R^T = Lambda."""
    return sky_blocks(covariance.function(np.sqrt).blocks, scatter.spectra.root(scatter.parameters))


class Pull(NamedTuple):
    harmonics: Harmonics
    values: Array  # phi, (n_modes, 2 n_sky)
    spectra: Array  # the Lambda that it is for
    depth: Array  # T: the fields' inverse noise at each multipole, where the sky is observed

    def power(self) -> Array:
        """The sum over m of phi phi^T."""
        parts = np.split(self.values, np.cumsum(self.harmonics.multiplicity)[:-1])
        return np.array([part.T @ part for part in parts])

    def response(self, spectra: Array) -> Array:
        """The matrices that would take phi to that for other spectra, on a full sky."""
        identity = np.eye(spectra.shape[-1])
        return np.linalg.solve(
            identity + self.depth @ spectra, identity + self.depth @ self.spectra
        )

    def filter_for(self, covariance: Isotropic, scatter: SedScatter) -> Array:
        """A guess at the sky fields' Wiener filter for other spectra, (2 n_sky, n_modes)."""
        root = _root(covariance, scatter)
        blocks = root.mT @ self.response(root @ root.mT)
        blocks[:, :2] = root[:, :2, :2] @ blocks[:, :2]
        return self.harmonics.by_multipole(blocks, self.values).T


def _depth(conditional: StackConditional) -> Array:
    """T for the stack's own sky fields, (n_ell, n_sky, n_sky), with its noise fields as noise."""
    fields, blocks = conditional.stack.fields, conditional.stack.mean_coupling()
    sky, noise = slice(fields.n_sky), slice(fields.n_sky, None)
    inverse = np.linalg.inv(blocks[:, noise, noise] + np.eye(len(fields.excess)))
    depth = blocks[:, sky, sky] - blocks[:, sky, noise] @ inverse @ blocks[:, noise, sky]
    strength = fields.strength[sky].T
    return depth / strength[:, :, None] / strength[:, None]


def pull_of(conditional: StackConditional, scatter: SedScatter, wiener: Array) -> Pull:
    """From a Wiener filter that may be rough.

    Its residual gives phi well where the fields are faint, and its value where they are strong.
    One Newton step, as if on a full sky, takes the better of the two.
    """
    stack, covariance = conditional.stack, conditional.approximation.covariance
    harmonics, n_sky = stack.fields.harmonics, stack.fields.n_sky
    unmixing = np.linalg.inv(block_diag(1, scatter.spectra.factor(scatter.parameters)))
    depth = np.kron(unmixing.T @ _depth(conditional) @ unmixing, np.eye(2))
    maps = np.ascontiguousarray(stack.residual(wiener).maps[:, :n_sky])
    values = stack.transform.adjoint(maps) @ np.kron(unmixing, np.eye(2))

    root, standard = _root(covariance, scatter), wiener[: 2 * n_sky].copy()
    standard[:2] = covariance.function(lambda c: c**-0.5) @ standard[:2]
    unsolved = harmonics.by_multipole(root.mT, values) - standard.T
    step = depth @ root @ np.linalg.inv(np.eye(2 * n_sky) + root.mT @ depth @ root)
    values -= harmonics.by_multipole(step, unsolved)
    return Pull(harmonics, values, root @ root.mT, depth)
