"""The mixing elements: given the CMB, as in the paper, or carrying the CMB along."""

import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.approximation import Approximation
from micmac.inference.gibbs.kernels import acceptance
from micmac.inference.gibbs.transport import Transport
from micmac.inference.newton import Action
from micmac.model.mixing import MAX_ELEMENT
from micmac.model.posterior import Correction, Posterior


def carried_action(
    posterior: Posterior,
    transport: Transport,
    approximation: Approximation,
    fluctuation: Array | float,
    correction: Correction,
) -> Action:
    """The action of the elements and its gradient, with C and the fluctuation G z held."""
    harmonics = posterior.harmonics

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
        gradient = posterior.mixing.sum_by_element(terms.gradient)
        value = terms.action.sum() + np.vdot(coefficients, prior_pull)
        return float(value), gradient + transport.pull_back(approximation, by_cmb)

    return action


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
    mixing = posterior.mixing

    def action(values: Array) -> Array:
        return posterior.data_terms(posterior.clean(values), cmb, correction).action

    current, accepted = action(elements), np.zeros(mixing.size)
    for slot, element_of_region in enumerate(mixing.index.T):
        moving = mixing.slot_of_element == slot
        trial = elements + moving * steps * rng.standard_normal(mixing.size)
        proposed = action(trial)
        probability = acceptance(np.bincount(element_of_region, proposed - current, mixing.size))
        probability *= np.abs(trial) < MAX_ELEMENT
        taken = moving & (rng.random(mixing.size) < probability)
        elements = np.where(taken, trial, elements)
        current = np.where(taken[element_of_region], proposed, current)
        accepted[moving] = probability[moving]
    return elements, accepted
