"""The mixing elements: given the CMB, carrying the CMB along, or with the fields integrated out."""

import numpy as np

from micmac.arrays import Array
from micmac.likelihood.pixel.approximation import Approximation
from micmac.likelihood.pixel.conditionals import stack_conditional
from micmac.likelihood.pixel.correction import determinant_ratio
from micmac.likelihood.pixel.posterior import Correction, Posterior
from micmac.likelihood.pixel.stack_conditional import StackConditional
from micmac.linear.newton import Action
from micmac.sampling.kernels import acceptance, hamiltonian_step
from micmac.sampling.state import Moved, Sampler, State
from micmac.sampling.transport import Transport
from micmac.sky.mixing import MAX_ELEMENT

# A quarter turn gives an independent draw; a little more offsets the pull of the held CMB.
# With patches that pull is stronger. A turn that long needs two steps at least.
TURN, PATCHED_TURN = (0.5 * np.pi, 0.62 * np.pi), (0.6 * np.pi, 0.74 * np.pi)
MAX_LEAPFROGS = 16


def carried_action(
    posterior: Posterior,
    transport: Transport,
    approximation: Approximation,
    fluctuation: Array | float,
    correction: Correction,
) -> Action:
    """The action of the elements and its gradient, with C and the fluctuation G z held."""
    harmonics, prior = posterior.harmonics, posterior.element_prior

    def action(elements: Array) -> tuple[float, Array]:
        if not np.all(np.abs(elements) < MAX_ELEMENT):
            return np.inf, np.zeros_like(elements)
        try:
            cleaned = posterior.clean(elements)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(elements)
        coefficients = transport.mean(approximation, elements) + fluctuation
        terms = posterior.data_terms(cleaned, harmonics.synthesis(coefficients), correction)
        prior_pull = approximation.covariance.inverse @ coefficients
        by_cmb = 2 * (prior_pull - harmonics.adjoint(terms.pull))
        gradient = posterior.mixing.sum_by_element(terms.gradient) + prior.gradient(elements)
        value = terms.action.sum() + np.vdot(coefficients, prior_pull)
        value += prior.actions(elements).sum()
        return float(value), gradient + transport.pull_back(approximation, by_cmb)

    return action


class CollapsedAction:
    """The action of the elements and its gradient, with the stack of fields integrated out.

    That is the action at the Wiener filter, plus what the correction leaves of its determinant.
    Without `solving`, the transport's mean stands in for the filter. A `known` filter, for the
    elements that are asked for first, spares a solve.
    """

    def __init__(
        self,
        sampler: Sampler,
        amplitudes: Array,
        *,
        solving: bool = True,
        known: Array | None = None,
    ) -> None:
        self._sampler, self._approximation = sampler, sampler.approximation(amplitudes)
        self._solving, self._known = solving, known
        self._missed: Array | None = None  # by the transport's mean, at the latest point
        self.filters: dict[bytes, Array] = {}  # at the first point and the latest

    def _filter(self, conditional: StackConditional, elements: Array) -> Array:
        guess = self._sampler.reference.transport.mean(self._approximation, elements)
        if not self._solving:
            return guess
        if self._missed is not None:
            fields = conditional.mean(guess + self._missed).value
        else:
            fields = conditional.mean(guess).value if self._known is None else self._known
        self._missed = fields - guess
        return fields

    def __call__(self, elements: Array) -> tuple[float, Array]:
        posterior, settings = self._sampler.posterior, self._sampler.settings
        approximation, mixing = self._approximation, posterior.mixing
        if not np.all(np.abs(elements) < MAX_ELEMENT):
            return np.inf, np.zeros_like(elements)
        try:
            conditional = stack_conditional(posterior, elements, approximation, settings)
            fields = self._filter(conditional, elements)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(elements)
        self.filters = dict([*self.filters.items()][:1]) | {elements.tobytes(): fields}
        value, by_columns, by_fields = conditional.action(fields)
        by_slot = posterior.cells.by_region(
            by_columns[:, mixing.form.rows, mixing.form.columns - 1]
        )
        gradient = mixing.sum_by_element(by_slot)
        gradient += self._sampler.reference.transport.pull_back(approximation, by_fields)
        ratio, by_ratio = determinant_ratio(posterior, elements, approximation.covariance)
        prior = posterior.element_prior
        value += ratio + prior.actions(elements).sum()
        return value, gradient + by_ratio + prior.gradient(elements)


def metropolis_sweep(
    posterior: Posterior,
    elements: Array,
    cmb: Array,
    correction: Correction,
    steps: Array,
    *,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The paper's move given the CMB map: one slot after another, all its patches at once.

    Returns the elements and the acceptance of each.
    """
    mixing, prior = posterior.mixing, posterior.element_prior

    def action(values: Array) -> Array:
        return posterior.data_terms(posterior.clean(values), cmb, correction).action

    current, accepted = action(elements), np.zeros(mixing.size)
    for slot, element_of_region in enumerate(mixing.index.T):
        moving = mixing.slot_of_element == slot
        trial = elements + moving * steps * rng.standard_normal(mixing.size)
        proposed = action(trial)
        rise = np.bincount(element_of_region, proposed - current, mixing.size)
        probability = acceptance(rise + prior.actions(trial) - prior.actions(elements))
        probability *= np.abs(trial) < MAX_ELEMENT
        taken = moving & (rng.random(mixing.size) < probability)
        elements = np.where(taken, trial, elements)
        current = np.where(taken[element_of_region], proposed, current)
        accepted[moving] = probability[moving]
    return elements, accepted


def _hamiltonian(
    sampler: Sampler, state: State, action: Action, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Hamiltonian Monte Carlo on all the elements at once; returns the acceptance too."""
    metric = sampler.reference.metric

    def whitened(position: Array) -> tuple[float, Array]:
        value, gradient = action(state.elements + metric.step(position))
        return value, metric.whiten_gradient(gradient)

    turn, step = TURN, state.element_steps[0]
    if sampler.posterior.mixing.has_patches and not sampler.posterior.is_stacked:
        turn, step = PATCHED_TURN, min(step, PATCHED_TURN[1] / 2)
    angle = min(rng.uniform(*turn), MAX_LEAPFROGS * step)
    n_steps = int(np.ceil(angle / step))
    shift, accepted = hamiltonian_step(whitened, len(state.elements), angle, n_steps, rng=rng)
    return state.elements + metric.step(shift), np.array([accepted])


def carry_elements(
    sampler: Sampler, state: State, correction: Correction, cmb: Array, *, rng: np.random.Generator
) -> Moved:
    """The accelerated move, which carries the CMB along."""
    transport, approximation = sampler.reference.transport, sampler.approximation(state.amplitudes)
    fluctuation = cmb - transport.mean(approximation, state.elements)
    action = carried_action(sampler.posterior, transport, approximation, fluctuation, correction)
    elements, accepted = _hamiltonian(sampler, state, action, rng)
    return Moved(elements, transport.mean(approximation, elements) + fluctuation, accepted)


def collapse_elements(
    sampler: Sampler, state: State, wiener: Array | None, *, rng: np.random.Generator
) -> Moved:
    """The move for a stack. Even carried along, a draw of the other fields would pin B.

    It hands on the Wiener filter, and takes that of `state` if it is known.
    """
    action = CollapsedAction(sampler, state.amplitudes, known=wiener)
    elements, accepted = _hamiltonian(sampler, state, action, rng)
    return Moved(elements, action.filters[elements.tobytes()], accepted)


def step_elements(
    sampler: Sampler, state: State, correction: Correction, cmb: Array, *, rng: np.random.Generator
) -> Moved:
    """The paper's move, which holds the CMB still."""
    cmb_map = sampler.posterior.harmonics.synthesis(cmb)
    elements, accepted = metropolis_sweep(
        sampler.posterior, state.elements, cmb_map, correction, state.element_steps, rng=rng
    )
    return Moved(elements, cmb, accepted)
