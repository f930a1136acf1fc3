"""A sketch of the action of the spectra given eta, which costs no transform.

On a full sky, a change dLambda from a pull's own spectra lowers d^T Sigma^-1 d by exactly

    sum over ell of tr(X phi phi^T),      X = dLambda (1 + T (Lambda + dLambda))^-1 (1 + T Lambda)

X is the "felt" change: it levels off as a field vanishes, and as it outshines the noise. What a
mask adds to that term is taken to be quadratic in X.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.sampling.pulls import Pull, sky_blocks
from micmac.sky.amplitudes import FreeAmplitudes, free_amplitudes
from micmac.sky.cmb import SpectrumModel
from micmac.sky.scatter import ScatterSpectra

_STEP = 1e-6  # of the differences that give the spectra's derivatives
_FARTHEST = 40.0  # no coordinate of any interest is this large
_MOST_MISSED = 2.4  # of a curvature of four, so that the sketch keeps its minimum
_UNFELT = 0.01  # a squared change, in standard deviations, that is too small to measure anything by


@dataclass(frozen=True)
class Coordinates:
    """A point is the amplitudes' free coordinates, then the scatter's parameters."""

    spectrum: SpectrumModel
    scatter: ScatterSpectra
    amplitudes: Array  # for bands, which are held

    @cached_property
    def _free(self) -> FreeAmplitudes:
        return free_amplitudes(self.spectrum)

    @property
    def exponents(self) -> Array:
        """k, where a coordinate x is the logarithm in a power exp(k x) that may vanish; or zero."""
        return np.concatenate([np.isinf(self._free.upper), 2 * (self.scatter.width == 0)])

    def point(self, amplitudes: Array, scatter: Array) -> Array:
        return np.concatenate(
            [self._free.coordinates(amplitudes[: len(self._free.lower)]), scatter]
        )

    def parameters(self, point: Array) -> tuple[Array, Array]:
        """The amplitudes, and those of the scatter."""
        free, scatter = np.split(point, [len(self._free.lower)])
        return self._free.constrain(free)[0] if free.size else self.amplitudes, scatter

    def spectra(self, points: Array) -> tuple[Array, Array, Array]:
        """The CMB's blocks, the scatter's, and the prior's action; for points (n, size)."""
        free, scatter = np.split(points, [len(self._free.lower)], axis=1)
        root, prior = self.scatter.root(scatter), self.scatter.prior_action(scatter)
        if not free.size:
            held = self.spectrum.covariance(self.amplitudes).blocks
            return np.broadcast_to(held, (len(points), *held.shape)), root @ root.mT, prior
        amplitudes, log_slope = self._free.constrain(free)
        cmb = self._free.spectra(amplitudes)[..., None] * np.eye(2)
        return cmb, root @ root.mT, prior - 2 * log_slope

    def blocks(self, point: Array) -> Array:
        """Lambda, (n_ell, 2 n_sky, 2 n_sky)."""
        return sky_blocks(*self.spectra(point[None])[:2])[0]


class Missed(NamedTuple):
    """What a full sky misses: half the sum of curvature times <mode, X>^2."""

    modes: Array  # (n, n_ell, 2 n_sky, 2 n_sky): each measures X in standard deviations
    curvature: Array  # (n,)


@dataclass(frozen=True)
class Sketch:
    """The action given eta, at a point. Only its data term is approximate."""

    coordinates: Coordinates
    data: Pull
    eta_power: Array
    missed: Missed | None = None

    @cached_property
    def _data_power(self) -> Array:
        return self.data.power()

    def _data_term(self, change: Array) -> tuple[float, Array]:
        """For a change of Lambda from the pull's own; and the gradient in Lambda."""
        response = self.data.response(self.data.spectra + change)
        felt, by_felt = change @ response, -self._data_power
        value = np.vdot(felt, by_felt)
        if self.missed:
            modes, curvature = self.missed
            offsets = np.tensordot(modes, felt, 3)
            value += curvature @ offsets**2 / 2
            by_felt += np.tensordot(curvature * offsets, modes, 1)
        return float(value), response @ by_felt @ response.mT

    def data_term(self, point: Array) -> float:
        return self._data_term(self.coordinates.blocks(point) - self.data.spectra)[0]

    def __call__(self, point: Array) -> tuple[float, Array]:
        if not np.all(np.abs(point) < _FARTHEST):
            return np.inf, np.zeros_like(point)
        offsets = _STEP * np.eye(len(point) + 1, len(point), k=-1)
        with np.errstate(all="ignore"):
            cmb, scatter, prior = self.coordinates.spectra(point + offsets)
            change = sky_blocks(cmb[0], scatter[0]) - self.data.spectra
            try:
                value, slope = self._data_term(change)
            except np.linalg.LinAlgError:
                return np.inf, np.zeros_like(point)
            slope += self.eta_power
            linear = np.tensordot(cmb - cmb[0], slope[:, :2, :2], 3) + prior - prior[0]
            linear += np.tensordot(
                scatter - scatter[0], slope[:, 2::2, 2::2] + slope[:, 3::2, 3::2], 3
            )
        return value + float(np.vdot(change, self.eta_power)) + prior[0], linear[1:] / _STEP


def _measures(pull: Pull, changes: Array, sky_fraction: float) -> tuple[Array, Array]:
    """Combinations of the changes of Lambda that are one sd each, and the modes that measure them.

    They are orthonormal in the Fisher metric. Any that the data cannot feel are left out.
    """
    inverse = np.linalg.solve(np.eye(changes.shape[-1]) + pull.depth @ pull.spectra, pull.depth)
    modes = (
        sky_fraction
        / 2
        * pull.harmonics.multiplicity[:, None, None]
        * (inverse @ changes @ inverse)
    )
    information, directions = np.linalg.eigh(np.tensordot(modes, changes, ((1, 2, 3), (1, 2, 3))))
    felt = information > _UNFELT
    whitening = (directions[:, felt] / np.sqrt(information[felt])).T
    return np.tensordot(whitening, changes, 1), np.tensordot(whitening, modes, 1)


def fit_missed(pull: Pull, probes: list[Pull], sky_fraction: float) -> Missed:
    """From the true pulls for spectra about one standard deviation away, along each parameter."""
    felt = np.array([(p.spectra - pull.spectra) @ pull.response(p.spectra) for p in probes])
    units, modes = _measures(pull, felt, sky_fraction)
    back = [probe.response(pull.spectra) for probe in probes]
    lacking = pull.power() - [b @ p.power() @ b.mT for b, p in zip(back, probes, strict=True)]
    over_blocks = ((1, 2, 3), (1, 2, 3))
    offsets = np.tensordot(felt, modes, over_blocks)
    slopes = np.tensordot(lacking, units, over_blocks)
    hessian = np.linalg.lstsq(offsets, slopes)[0]
    curvature, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return Missed(np.tensordot(directions.T, modes, 1), curvature.clip(-_MOST_MISSED, _MOST_MISSED))
