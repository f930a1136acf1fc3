"""The harmonic method: the likelihood's maximum, its Fisher matrix, and a posterior by NUTS."""

from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import numpy as np

from micmac.arrays import Array
from micmac.inference import harmonic
from micmac.inference.gibbs.chain import Draws
from micmac.inference.harmonic import HarmonicLikelihood
from micmac.inference.newton import inverse_root
from micmac.model.problem import Problem
from micmac.model.separation import separate

WARMUP = 300
_STEP_SIZE = 0.5  # in whitened coordinates, before warm-up adapts it


class HarmonicFit(NamedTuple):
    maximum: Array  # the elements, then the amplitudes
    fisher: Array  # in the same order
    draws: Draws  # (chain, draw, ...)
    divergences: int
    found_maximum: bool


def fit_harmonic(problem: Problem, elements: Array) -> HarmonicFit:
    """For a full sky with even noise and one patch, from a guess of the elements."""
    settings, likelihood = problem.settings.sampler, harmonic.harmonic_likelihood(problem)
    mode = harmonic.find_mode(likelihood, elements).point
    whitening = np.sqrt(2) * inverse_root(harmonic.curvature(likelihood, mode))
    keys = jax.random.split(jax.random.key(settings.seed), settings.chains)
    chains = [_run_chain(likelihood, mode, whitening, key, settings.draws) for key in keys]
    sampled, amplitudes, acceptance, divergent = map(np.array, zip(*chains, strict=True))
    draws = {
        "elements": sampled,
        "amplitudes": amplitudes,
        "element_acceptance": acceptance[..., None],
    }

    best = harmonic.find_mode(likelihood, mode[: len(elements)], jacobian=0.0)
    maximum = np.concatenate(harmonic.unpack_compiled(likelihood, best.point)[:2])
    fisher = _fisher(problem, likelihood, maximum)
    return HarmonicFit(maximum, fisher, draws, int(divergent.sum()), best.converged)


@partial(jax.jit, static_argnames="n_draws")
def _run_chain(
    likelihood: HarmonicLikelihood, mode: Any, whitening: Any, key: Any, n_draws: int
) -> Any:
    """One loop both tunes the step size, by Robbins-Monro, and then draws with it fixed."""

    def log_density(position: Any) -> Any:
        return -harmonic.free_action(mode + whitening @ position, likelihood) / 2

    kernel, mass = blackjax.nuts.build_kernel(), np.ones(len(mode))

    def step(carry: Any, iteration: Any) -> Any:
        state, size = carry
        state, info = kernel(jax.random.fold_in(key, iteration), state, log_density, size, mass)
        rate = (iteration <= WARMUP) / iteration**0.6
        size = size * jax.numpy.exp(rate * (info.acceptance_rate - 0.92))
        elements, amplitudes, _ = harmonic.unpack(likelihood, mode + whitening @ state.position)
        return (state, size), (elements, amplitudes, info.acceptance_rate, info.is_divergent)

    start = blackjax.nuts.init(
        2 * jax.random.normal(jax.random.fold_in(key, 0), mode.shape), log_density
    )
    trace = jax.lax.scan(step, (start, _STEP_SIZE), np.arange(1, WARMUP + n_draws + 1))[1]
    return [values[WARMUP:] for values in trace]


def _fisher(problem: Problem, likelihood: HarmonicLikelihood, maximum: Array) -> Array:
    """Half the action's Hessian, but with its expectation for the amplitudes.

    At r = 0 the maximum may lie on the edge of the prior, where the observed curvature is no guide.
    """
    n = len(likelihood.rows)
    hessian = jax.jit(jax.hessian(lambda x: harmonic.action(likelihood, x[:n], x[n:])))
    fisher = np.array(hessian(maximum)) / 2
    mixing = likelihood.constant.copy()
    mixing[likelihood.rows, likelihood.columns] = maximum[:n]
    noise = float(separate(mixing, likelihood.inverse_noise).cmb_variance)
    fisher[n:, n:] = problem.spectrum.fisher(maximum[n:], noise)
    return fisher
