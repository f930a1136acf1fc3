"""The spectrum's amplitudes: given the CMB, as in the paper, or carrying the CMB along."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from micmac.arrays import Array
from micmac.likelihood.pixel.approximation import Approximation
from micmac.likelihood.pixel.posterior import prior_action
from micmac.sampling.kernels import metropolis_each, reflect_step, slice_step
from micmac.sampling.state import DrawnFields, Moved, Sampler, State
from micmac.sampling.transport import Transport
from micmac.sky.cmb import SpectrumModel

SLICE_SHARE = 0.12  # of iterations: a slice reaches the tails that the spline does not cover
N_NODES = 5
MAX_CARRIED_BANDS = 48  # band amplitudes that get a carried move in one iteration


def centred_action(spectrum: SpectrumModel, coefficients: Array) -> Callable[[Array], float]:
    """The action of the amplitudes given a."""
    scatter = spectrum.harmonics.scatter(coefficients)

    def action(amplitudes: Array) -> float:
        if not spectrum.allows(amplitudes):
            return np.inf
        covariance = spectrum.covariance(amplitudes)
        return float(np.vdot(covariance.inverse.blocks, scatter)) + covariance.log_determinant()

    return action


def draw_bands(spectrum: SpectrumModel, coefficients: Array, *, rng: np.random.Generator) -> Array:
    """EE, BB and EB of each band given a: an inverse Wishart, by Bartlett's decomposition."""
    harmonics = spectrum.harmonics
    whitening = spectrum.fiducial_covariance.function(lambda c: c**-0.5)
    scatter = harmonics.scatter(whitening @ coefficients)
    amplitudes = []
    for first, last in spectrum.bands:
        within = slice(first - harmonics.lmin, last + 1 - harmonics.lmin)
        freedom = harmonics.multiplicity[within].sum() - 3  # under a flat prior
        bartlett = np.diag(np.sqrt(rng.chisquare([freedom, freedom - 1])))
        bartlett[1, 0] = rng.standard_normal()
        scale_root = np.linalg.cholesky(scatter[within].sum(axis=0))
        root = solve_triangular(bartlett, scale_root.T, lower=True)
        (ee, eb), (_, bb) = root.T @ root
        amplitudes += [ee, bb, eb]
    return np.array(amplitudes)


class Carried:
    """The fields and the action as functions of the amplitudes, with z and B held."""

    def __init__(
        self, spectrum: SpectrumModel, transport: Transport, elements: Array, drawn: DrawnFields
    ) -> None:
        self._spectrum, self._transport, self._conditional = spectrum, transport, drawn.conditional
        approximation = drawn.conditional.approximation
        self._source = transport.source_at(elements)
        self._standard = approximation.standardise(drawn.value - approximation.solve(self._source))

    def fields(self, amplitudes: Array) -> Array:
        return self._fields(self._transport.at(self._spectrum.covariance(amplitudes)))

    def _fields(self, approximation: Approximation) -> Array:
        return approximation.solve(self._source) + approximation.spread(self._standard)

    def _fields_and_prior(self, amplitudes: Array) -> tuple[Array, float]:
        """The fields, and the share of the action from the CMB's prior and the Jacobian."""
        approximation = self._transport.at(self._spectrum.covariance(amplitudes))
        fields = self._fields(approximation)
        prior = prior_action(approximation.covariance, fields[:2])
        return fields, prior - 2 * approximation.log_spread

    def action(self, amplitudes: Array) -> float:
        if not self._spectrum.allows(amplitudes):
            return np.inf
        fields, prior = self._fields_and_prior(amplitudes)
        return self._conditional.misfit(fields) + prior

    def sketch(self, points: Array) -> Array:
        """The action at points (n, n_amplitudes), roughly, and less that at the first."""
        if not all(map(self._spectrum.allows, points)):
            return np.full(len(points), np.inf)
        (anchor, *others), priors = zip(*map(self._fields_and_prior, points), strict=True)
        return (
            np.array([0.0, *self._conditional.rough_misfits(anchor, others)]) + priors - priors[0]
        )


def carry_amplitudes(
    sampler: Sampler,
    state: State,
    drawn: DrawnFields,
    *,
    rng: np.random.Generator,
    slice_share: float = SLICE_SHARE,
) -> Moved:
    """The accelerated move, which carries the CMB along."""
    spectrum, amplitudes = sampler.posterior.spectrum, state.amplitudes
    carried = Carried(spectrum, sampler.reference.transport, state.elements, drawn)
    if spectrum.bands:
        steps = state.amplitude_steps * (rng.permutation(len(amplitudes)) < MAX_CARRIED_BANDS)
        amplitudes, accepted = metropolis_each(carried.action, amplitudes, steps, rng=rng)
        fields = carried.fields(amplitudes)
        return Moved(draw_bands(spectrum, fields[:2], rng=rng), fields, accepted)
    accepted = np.zeros(len(amplitudes))
    for index in range(len(amplitudes)):
        by_slice = rng.random() < slice_share
        amplitudes, accepted[index] = _move_coordinate(
            carried, sampler, state, index, by_slice, rng
        )
        state = state._replace(amplitudes=amplitudes)
    return Moved(state.amplitudes, carried.fields(state.amplitudes), accepted)


def _move_coordinate(
    carried: Carried,
    sampler: Sampler,
    state: State,
    index: int,
    by_slice: bool,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Move one coordinate of the amplitudes, in its log height above a point just under its floor.

    That takes most of the skew out of a posterior that leans on the floor, as r's does at r = 0.
    """
    reference, sd = sampler.reference, state.amplitude_steps[index]
    value, direction = reference.coordinates(state.amplitudes)[index], reference.shear[:, index]
    base = state.amplitudes - value * direction
    floor, ceiling = sampler.posterior.spectrum.interval(base, direction)
    origin = floor - sd / 2

    def amplitudes_at(x: Array | float) -> Array:
        return base + np.multiply.outer(origin + np.exp(x), direction)

    def along(x: float) -> float:
        return carried.action(amplitudes_at(x)) - 2 * x

    def sketch(nodes: Array) -> Array:
        return carried.sketch(amplitudes_at(nodes)) - 2 * nodes

    centre = np.clip(reference.coordinates(state.amplitude_centres)[index], floor, ceiling)
    low, high = max(centre - 2.2 * sd, floor + sd / 50), min(centre + 2.8 * sd, ceiling - sd / 50)
    x = np.log(value - origin)
    if by_slice or low >= high:
        moved, accepted = slice_step(along, x, 3 * sd / (centre - origin), rng=rng), np.nan
    else:
        nodes = np.linspace(np.log(low - origin), np.log(high - origin), N_NODES)
        support = (np.log(floor - origin), np.log(ceiling - origin))
        moved, accepted = reflect_step(along, sketch, x, nodes, support, rng=rng)
    if moved == x:
        return state.amplitudes, accepted
    return amplitudes_at(moved), accepted


def step_amplitudes(
    sampler: Sampler, state: State, drawn: DrawnFields, *, rng: np.random.Generator
) -> Moved:
    """The paper's move, which holds the CMB still."""
    spectrum, cmb = sampler.posterior.spectrum, drawn.value
    if spectrum.bands:
        return Moved(draw_bands(spectrum, cmb, rng=rng), cmb, np.full(len(spectrum.names), np.nan))
    action = centred_action(spectrum, cmb)
    amplitudes, accepted = metropolis_each(action, state.amplitudes, state.amplitude_steps, rng=rng)
    return Moved(amplitudes, cmb, accepted)
