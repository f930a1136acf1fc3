"""The scatter's parameters and the amplitudes together, with the fields integrated out.

    -2 ln p = d^T Sigma^-1 d + ln|Sigma| + prior

As in the paper (section 3.2), a latent eta ~ N(0, Sigma^-1) stands in for the determinant. It adds
eta^T Sigma eta, which is linear in the spectra. The move is by delayed acceptance (Christen and Fox
2005): a Hamiltonian trajectory follows `surrogate.py`, and one solve then corrects for its error.
"""

import numpy as np

from micmac.arrays import Array
from micmac.sampling.kernels import acceptance, hamiltonian_step
from micmac.sampling.pulls import Pull, eta_power, pull_of
from micmac.sampling.softplus import Softplus
from micmac.sampling.state import Info, Move, Sampler, State
from micmac.sampling.surrogate import Surrogate
from micmac.sampling.tuning import robbins_monro

# Given eta, the parameters have gone half way to its own. Turning far over-relaxes that.
_TURN = (0.7 * np.pi, 1.1 * np.pi)
# Where the surrogate is poor, only a short move is accepted. So a share of them are short.
_SHORT_SHARE, _SHORT_TURN = 0.1, 0.3
_N_LEAPFROGS = 48  # they cost no transform, so there are enough for the narrowest direction
_ACCEPTANCE = 0.5  # below which warm-up shortens the turn: a rejection wastes two solves
_LEAST_REACH = 0.4  # of the turn: one that is shorter gains less from each eta than it loses


def anchor(sampler: Sampler, elements: Array) -> tuple[Pull, Array]:
    """The data's pull and their filter at the reference point's spectra, without a solve."""
    state = sampler.at_reference._replace(elements=elements)
    return pull_of(sampler.conditional(state), wiener := sampler.guess(state)), wiener


def _step(sampler: Sampler, state: State, rng: np.random.Generator) -> tuple[State, Info]:
    """The surrogate is made at the reference point, so it does not depend on what it moves."""
    reference, sky = sampler.reference, sampler.posterior.spectra
    (pull, near), here = anchor(sampler, state.elements), sampler.conditional(state)
    wiener = here.mean(pull.filter_for(here, near)).value if state.wiener is None else state.wiener
    power, steps = eta_power(here, rng=rng)
    surrogate, start = Surrogate(sky, pull, power, reference.mask_term), state.point(sky)
    softplus = Softplus(sampler.at_reference.point(sky), reference.spectra_metric, sky.exponents)
    angle = rng.uniform(*_TURN) * state.steps["scatter_reach"][0]
    angle *= _SHORT_TURN if rng.random() < _SHORT_SHARE else 1
    action = softplus.action(surrogate, start)
    shift, _ = hamiltonian_step(action, len(start), angle, _N_LEAPFROGS, rng=rng)

    state, probability = state._replace(wiener=wiener), 0.0
    if shift.any():
        end = softplus.shifted(start, shift)
        there = sampler.conditional(proposed := state.at_point(sky, end))
        fields = there.mean(pull_of(here, wiener).filter_for(there, wiener)).value
        exact = there.action(fields) - here.action(wiener)
        probability = float(
            acceptance(exact - surrogate.data_term(end) + surrogate.data_term(start))
        )
        if rng.random() < probability:
            state = proposed._replace(wiener=fields)
    info: Info = {"solver_steps": steps, "scatter_acceptance": probability}
    if sky.cmb.names:
        info["amplitude_acceptance"] = np.full(len(sky.cmb.names), probability)
    return state, info


def _tune(sampler: Sampler, state: State, info: Info) -> State:
    reach = robbins_monro(sampler, state, "scatter_reach", info["scatter_acceptance"] - _ACCEPTANCE)
    return state.tuned(scatter_reach=reach.clip(_LEAST_REACH, 1))


MOVE = Move(
    40,
    lambda sampler: sampler.posterior.scatter is not None,
    _step,
    lambda sampler: {"scatter_reach": np.ones(1)},
    _tune,
)
