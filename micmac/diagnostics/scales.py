"""The fit by angular scale: each channel's residual power against ell, and what would explain it.

Here the noise is white if the model holds, since any noise fields have been taken off.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import healpy as hp
import numpy as np
from scipy.linalg import null_space

from micmac.arrays import Array
from micmac.likelihood.pixel.posterior import Posterior
from micmac.sphere.transforms import Harmonics

_MAX_BINS = 12  # more would each have too few modes to show a misfit
_FEWEST_MODES = 20  # in a bin
_EXPLAINS = 0.8  # the share of a misfit that makes one channel its cause


def sigma_of(reduced: Array | float, dof: Array | float) -> Array:
    """A chi-square's Gaussian-equivalent excess, by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * np.asarray(dof))
    return (np.cbrt(reduced) - 1 + variance) / np.sqrt(variance)


class Culprits(NamedTuple):
    """Channels that would each explain a misfit alone; none if it takes several."""

    channels: list[int]
    sigma: float  # of the misfit


@dataclass(frozen=True)
class Scales:
    """Coefficients are scaled so that white noise has unit variance for each independent mode."""

    harmonics: Harmonics
    residuals: Array  # (n_channels, 2, n_modes), each channel in units of its own noise
    least_residuals: Array  # the same for a least-squares fit, whose noise is independent of
    components: Array  # that of these, (n_components, 2, n_modes)
    expected: Array  # (n_channels,): the share of its noise that is left in a channel's residual
    basis: Array  # (n_channels, n_left): orthonormal, where the residuals lie
    observed: Array  # (npix,)
    fitted: float  # the modes of each residual that fitting B has taken

    @cached_property
    def firsts(self) -> Array:
        """Each bin's first multipole."""
        lowest = max(np.sqrt(_FEWEST_MODES / 2 / self.observed.mean() + 4), 4)
        edges = np.geomspace(lowest, max(self.harmonics.lmax + 1, lowest), _MAX_BINS)
        firsts = [2]
        for edge in np.ceil(edges[:-1]).astype(int):
            counts = np.diff(np.square([firsts[-1], edge, self.harmonics.lmax + 1]))
            firsts += [edge] if 2 * self.observed.mean() * counts.min() >= _FEWEST_MODES else []
        return np.array(firsts)

    def _bins(self, coefficients: Array) -> list[Array]:
        parts = np.split(coefficients, self.firsts[1:] ** 2 - 4, axis=-1)
        return [part.reshape(len(part), -1) for part in parts]

    @cached_property
    def dof(self) -> Array:
        return (
            np.array([part.shape[1] for part in self._bins(self.residuals[:1])])
            * self.observed.mean()
        )

    @cached_property
    def power(self) -> Array:
        """(n_channels, n_bins): the residual power over the noise's."""
        total = np.array([(part**2).sum(axis=1) for part in self._bins(self.residuals)]).T
        return np.where(
            self.expected[:, None] > 1e-9, total / self.dof / self.expected.clip(1e-9)[:, None], 1.0
        )

    def _allowed(self, power: Array) -> Array:
        """Fitting B may have taken its modes from any one bin."""
        return np.maximum(power, np.minimum(power + self.fitted / self.dof, 1))

    @property
    def worst_sigma(self) -> float:
        return float(np.abs(sigma_of(self._allowed(self.power), self.dof)).max())

    @cached_property
    def _left(self) -> list[Array]:
        return [self.basis.T @ part for part in self._bins(self.residuals)]

    def _culprits(self, each: Array, total: float, sigma: float) -> Culprits:
        """From the misfit that lies along each channel, and the whole of it."""
        near = each >= max(_EXPLAINS * total, 0.97 * each.max())
        return Culprits([int(c) for c in np.flatnonzero(near)], sigma)

    @cached_property
    def _directions(self) -> Array:
        return self.basis / np.linalg.norm(self.basis, axis=1, keepdims=True).clip(1e-9)

    def colour(self) -> Culprits:
        """How far the residual power depends on ell."""
        covariance = np.array([x @ x.T for x in self._left]) / self.dof[:, None, None]
        along = np.einsum("ci,bij,cj->cb", self._directions, covariance, self._directions)
        power = self._allowed(along)
        flat = np.average(power, axis=1, weights=self.dof)[:, None]
        sigma = float(np.abs(sigma_of(power / flat, self.dof)).max())

        def misfit(values: Array) -> Array:
            return self.dof * (values - 1 - np.log(values.clip(1e-9)))

        n_left = self.basis.shape[1]
        whole = (
            misfit(np.linalg.eigvalsh(covariance).T).sum()
            - len(self.dof) * n_left * (n_left + 1) / 2
        )
        return self._culprits(misfit(along).sum(axis=1) - len(self.dof), whole, sigma)

    def beam(self) -> Culprits:
        """How far the residuals are the sky itself, times something that depends on ell.

        The significance is zero unless that is most of the misfit. SEDs that vary over the sky
        leave residuals that follow the foregrounds too, but not with one sign.
        """
        components = self._bins(self.components)
        lefts = [self.basis.T @ part for part in self._bins(self.least_residuals)]

        def explained(left: Array, regressors: Array) -> Array:
            along = left @ np.linalg.qr(regressors.T)[0]
            return along @ along.T

        by_bin = np.array(list(map(explained, lefts, components)))
        varying = by_bin.sum(axis=0) - explained(np.hstack(lefts), np.hstack(components))
        n_left, n_terms = self.basis.shape[1], len(components[0]) * max(len(self.dof) - 1, 1)
        total, by_chance = float(np.trace(varying)), n_terms * n_left
        dof = n_left * self.dof.sum()
        surely_misfit = sum((x**2).sum() for x in self._left) - dof - 2.5 * np.sqrt(2 * dof)
        explained_in_bin = np.trace(by_bin, axis1=1, axis2=2)
        if min(2 * (explained_in_bin.sum() - by_chance), 4 * (total - by_chance)) < surely_misfit:
            return Culprits([], 0.0)
        # A beam acts on small scales; on the largest, few modes can line up by chance.
        small = explained_in_bin[len(by_bin) // 2 :]
        in_one_bin = len(components[0]) * n_left
        sigma = min(
            sigma_of(total / by_chance, by_chance),
            sigma_of(small.mean() / in_one_bin, len(small) * in_one_bin),
        )
        each = np.einsum("ci,ij,cj->c", self._directions, varying, self._directions) - n_terms
        return self._culprits(each, total - by_chance, float(sigma))

    def follows_foregrounds(self) -> bool:
        """Whether the multipoles with too much power have it where the foregrounds are bright."""
        harmonics, power = self.harmonics, self.power.mean(axis=0)
        widths = np.diff([*self.firsts**2, (harmonics.lmax + 1) ** 2])
        weight = (1 - 1 / power).clip(0) / np.sqrt(power)
        if not weight.any():
            return False
        filtered = (harmonics.synthesis(modes * weight.repeat(widths)) for modes in self.residuals)
        excess = np.sum([(maps**2).sum(axis=0) for maps in filtered], axis=0)[self.observed]
        brightness = sum(
            (harmonics.synthesis(modes) ** 2).sum(axis=0) / (modes**2).sum()
            for modes in self.components[1:]
        )
        brightness = hp.smoothing(brightness, 4 * hp.nside2resol(harmonics.nside), iter=0)[
            self.observed
        ]
        middle, top = np.quantile(brightness, [0.5, 0.9])
        variance = weight**2 * power
        modes = (self.dof @ variance) ** 2 / (self.dof @ variance**2)
        contrast = excess[brightness >= top].mean() / excess[brightness <= middle].mean()
        return bool(contrast > 1.3 + 4 * np.sqrt(2 / (0.1 * modes)))


def _coefficients(posterior: Posterior, harmonics: Harmonics, weights: Array) -> Array:
    """Of the maps that weights (n_cells, n_maps, n_channels) give, scaled to even noise."""
    cells = posterior.cells
    scale = np.sqrt(cells.hits / harmonics.pixel_density)
    return np.array([harmonics.adjoint(scale * cells.combine(w)) for w in weights.swapaxes(0, 1)])


def measure_scales(posterior: Posterior, least: Posterior, elements: Array) -> Scales:
    """The best-fit noise fields are off the data of `least`, and a draw off `posterior`'s."""
    cells, separation = posterior.cells, posterior.clean(elements).separation
    harmonics = Harmonics(posterior.harmonics.nside, 2, 3 * posterior.harmonics.nside - 1)
    root = np.sqrt(cells.inverse_noise)[..., None]
    projector = separation.residual(np.eye(root.shape[1]))
    residuals = _coefficients(posterior, harmonics, root * projector)
    return Scales(
        harmonics,
        residuals,
        residuals if least is posterior else _coefficients(least, harmonics, root * projector),
        _coefficients(least, harmonics, separation.operator),
        np.average(np.diagonal(projector, 0, 1, 2), 0, cells.n_pixels),
        null_space(np.average(root * separation.mixing, 0, cells.n_pixels).T),
        cells.hits > 0,
        posterior.mixing.size / max(len(posterior.mixing.form.free_channels), 1),
    )
