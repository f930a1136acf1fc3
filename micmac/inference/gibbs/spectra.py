"""The scatter's parameters and the amplitudes together, with the stack of fields integrated out.

Their action is d^T Sigma^-1 d + ln|Sigma| + prior. As in the paper, a latent eta ~ N(0, Sigma^-1)
stands in for the determinant, and adds eta^T Sigma eta, which is linear in the spectra. A
trajectory follows a full-sky sketch of the first term. One solve then corrects for the sketch.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.conditionals import stack_conditional
from micmac.inference.gibbs.kernels import acceptance, hamiltonian_step
from micmac.inference.gibbs.pulls import Pull, pull_of, sky_blocks
from micmac.inference.gibbs.stack import StackConditional
from micmac.inference.gibbs.state import Sampler, State
from micmac.model.coordinates import FreeAmplitudes, free_amplitudes
from micmac.model.sed_scatter import ScatterSpectra, SedScatter
from micmac.model.spectra import SpectrumModel

# Given eta, the parameters have gone half way to its own. Turning far over-relaxes that.
TURN = (0.5 * np.pi, 0.9 * np.pi)
# Where the sketch is poor, only a short move is accepted. So a share of them are short.
_SHORT_SHARE, _SHORT_TURN = 0.1, 0.3
N_LEAPFROGS = 48
_STEP = 1e-6  # of the differences that give the spectra's derivatives
_MOST_MISSED = 1.2  # of a curvature of two, so that the sketch keeps its minimum
_FARTHEST = 40.0  # no coordinate of any interest is this large


@dataclass(frozen=True)
class Coordinates:
    """A point is the amplitudes' free coordinates, then the scatter's parameters."""

    spectrum: SpectrumModel
    scatter: ScatterSpectra
    amplitudes: Array  # for bands, which are held

    @cached_property
    def _free(self) -> FreeAmplitudes:
        return free_amplitudes(self.spectrum)

    def point(self, amplitudes: Array, scatter: Array) -> Array:
        return np.concatenate(
            [self._free.coordinates(amplitudes[: len(self._free.lower)]), scatter]
        )

    def parameters(self, point: Array) -> tuple[Array, Array]:
        """The amplitudes, and those of the scatter."""
        free, scatter = np.split(point, [len(self._free.lower)])
        return self._free.amplitudes(free)[0] if free.size else self.amplitudes, scatter

    def spectra(self, points: Array) -> tuple[Array, Array, Array]:
        """The CMB's blocks, the scatter's, and the prior's action; for points (n, size)."""
        free, scatter = np.split(points, [len(self._free.lower)], axis=1)
        root, prior = self.scatter.root(scatter), self.scatter.prior_action(scatter)
        if not free.size:
            held = self.spectrum.covariance(self.amplitudes).blocks
            return np.broadcast_to(held, (len(points), *held.shape)), root @ root.mT, prior
        amplitudes, log_slope = self._free.amplitudes(free)
        cmb = self._free.spectra(amplitudes)[..., None] * np.eye(2)
        return cmb, root @ root.mT, prior - 2 * log_slope


@dataclass(frozen=True)
class Sketch:
    """The action given eta, at a point. Only its data term is approximate."""

    coordinates: Coordinates
    data: Pull
    eta_power: Array
    missed: tuple[Array, Array] | None = None  # a point, and the `missed_curvature` about it

    @cached_property
    def _data_power(self) -> Array:
        return self.data.power()

    def _data_term(self, change: Array) -> tuple[float, Array]:
        """For a change of Lambda from the pull's own; and the gradient in Lambda."""
        response = self.data.response(self.data.spectra + change)
        mixed = response @ self._data_power
        return -float(np.vdot(change, mixed)), -mixed @ response.mT

    def _mended(self, point: Array) -> tuple[float, Array]:
        if self.missed is None:
            return 0.0, np.zeros_like(point)
        offset, curvature = point - self.missed[0], self.missed[1]
        return float(offset @ curvature @ offset / 2), curvature @ offset

    def data_term(self, point: Array) -> float:
        cmb, scatter, _ = self.coordinates.spectra(point[None])
        change = sky_blocks(cmb[0], scatter[0]) - self.data.spectra
        return self._data_term(change)[0] + self._mended(point)[0]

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
        value += float(np.vdot(change, self.eta_power)) + prior[0]
        mended, by_mended = self._mended(point)
        return value + mended, linear[1:] / _STEP + by_mended


def eta_power(
    conditional: StackConditional, scatter: SedScatter, *, rng: np.random.Generator
) -> tuple[Array, int]:
    """The power of eta's pull, and the solver's steps. Eta is Sigma^-1 times simulated data."""
    simulated = conditional.simulated(rng=rng)
    solution = simulated.mean(tighter=1)
    return pull_of(simulated, scatter, solution.value).power(), solution.steps


class MovedSpectra(NamedTuple):
    state: State
    wiener: Array  # (2 n_fields, n_modes), for that state
    acceptance: float
    steps: int  # of eta's solve


def _conditional(sampler: Sampler, state: State) -> tuple[StackConditional, SedScatter]:
    posterior, approximation = (
        sampler.posterior.at(state.scatter),
        sampler.approximation(state.amplitudes),
    )
    assert posterior.scatter is not None
    return stack_conditional(
        posterior, state.elements, approximation, sampler.settings
    ), posterior.scatter


def _guess(pull: Pull, conditional: StackConditional, scatter: SedScatter, near: Array) -> Array:
    sky = pull.filter_for(conditional.approximation.covariance, scatter)
    return np.vstack([sky, near[len(sky) :]])


class _Anchor(NamedTuple):
    """The data's pull at the reference point's spectra, for a state's elements."""

    pull: Pull
    wiener: Array
    coordinates: Coordinates
    point: Array


def _anchor(sampler: Sampler, state: State) -> _Anchor:
    reference = sampler.reference
    conditional, scatter = _conditional(
        sampler, state._replace(amplitudes=reference.amplitudes, scatter=reference.scatter)
    )
    wiener = reference.transport.mean(conditional.approximation, state.elements)
    coordinates = Coordinates(sampler.posterior.spectrum, scatter.spectra, state.amplitudes)
    point = coordinates.point(reference.amplitudes, reference.scatter)
    return _Anchor(pull_of(conditional, scatter, wiener), wiener, coordinates, point)


def missed_curvature(sampler: Sampler, state: State) -> Array:
    """The Hessian that the sketch lacks: that of the modes which the mask cuts through.

    It is found from the true gradient, one standard deviation away along each direction.
    """
    anchor, metric = _anchor(sampler, state), sampler.reference.spectra_metric
    sketch, missed = Sketch(anchor.coordinates, anchor.pull, 0 * anchor.pull.spectra), []
    for point in anchor.point + metric.T:
        amplitudes, parameters = anchor.coordinates.parameters(point)
        there, moved = _conditional(
            sampler, state._replace(amplitudes=amplitudes, scatter=parameters)
        )
        wiener = there.mean(_guess(anchor.pull, there, moved, anchor.wiener)).value
        exact = replace(sketch, data=pull_of(there, moved, wiener))
        missed.append((exact(point)[1] - sketch(point)[1]) @ metric)
    values, directions = np.linalg.eigh((missed + np.transpose(missed)) / 2)
    directions = np.linalg.solve(metric.T, directions)
    return directions * values.clip(-_MOST_MISSED, _MOST_MISSED) @ directions.T


def move_spectra(
    sampler: Sampler, state: State, wiener: Array | None, *, rng: np.random.Generator
) -> MovedSpectra:
    """`wiener` is the filter for `state`, if it is known.

    The sketch is made at the reference point's spectra, so it does not depend on those it moves.
    """
    reference, anchor = sampler.reference, _anchor(sampler, state)
    here, scatter = _conditional(sampler, state)
    if wiener is None:
        wiener = here.mean(_guess(anchor.pull, here, scatter, anchor.wiener)).value
    power, steps = eta_power(here, scatter, rng=rng)
    coordinates, missed = anchor.coordinates, (anchor.point, reference.missed_curvature)
    sketch = Sketch(coordinates, anchor.pull, power, missed)
    start = coordinates.point(state.amplitudes, state.scatter)

    def whitened(position: Array) -> tuple[float, Array]:
        value, gradient = sketch(start + reference.spectra_metric @ position)
        return value, gradient @ reference.spectra_metric

    angle = rng.uniform(*TURN) * state.scatter_reach[0]
    angle *= _SHORT_TURN if rng.random() < _SHORT_SHARE else 1
    shift, _ = hamiltonian_step(whitened, len(start), angle, N_LEAPFROGS, rng=rng)
    if not shift.any():
        return MovedSpectra(state, wiener, 0.0, steps)
    end = start + reference.spectra_metric @ shift
    amplitudes, parameters = coordinates.parameters(end)
    proposed = state._replace(amplitudes=amplitudes, scatter=parameters)
    there, moved = _conditional(sampler, proposed)
    fields = there.mean(_guess(pull_of(here, scatter, wiener), there, moved, wiener)).value
    exact = there.value(fields) - here.value(wiener)
    probability = float(acceptance(exact - sketch.data_term(end) + sketch.data_term(start)))
    if rng.random() < probability:
        return MovedSpectra(proposed, fields, probability, steps)
    return MovedSpectra(state, wiener, probability, steps)
