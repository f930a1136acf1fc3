"""The `harmonic` method: that likelihood's maximum, Fisher matrix and NUTS draws, by JAX."""

from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.chain import Draws
from micmac.inference.harmonic import (
    HarmonicLikelihood,
    action,
    free_action,
    harmonic_likelihood,
    separation_at,
    split,
    unpack,
)
from micmac.inference.harmonic_mode import curvature, find_mode
from micmac.inference.solvers import inverse_root
from micmac.model.cross_power import cross_power
from micmac.model.problem import Problem
from micmac.progress import Progress
from micmac.sky.scatter import SedScatter

jax.config.update("jax_enable_x64", True)

WARMUP = 300
_STEP_SIZE = 0.5  # in whitened coordinates, before warm-up adapts it


class HarmonicFit(NamedTuple):
    maximum: Array  # the elements, the amplitudes, then any parameters of the scatter
    fisher: Array  # in the same order
    draws: Draws  # (chain, draw, ...)
    divergences: int
    found_maximum: bool


def fit_harmonic(
    problem: Problem, elements: Array, scatter: SedScatter | None = None
) -> HarmonicFit:
    """For a full sky with even noise and one patch, from a guess of the elements."""
    settings, power = (
        problem.settings.sampler,
        cross_power(problem.observation, problem.spectrum.harmonics),
    )
    likelihood = harmonic_likelihood(problem, power, scatter)
    mode = find_mode(likelihood, elements).point
    whitening = np.sqrt(2) * inverse_root(curvature(likelihood, mode))
    keys = jax.random.split(jax.random.key(settings.seed), settings.chains)
    chains = []
    with Progress("chains", settings.chains) as progress:
        for key in keys:
            chains.append(
                jax.device_get(_run_chain(likelihood, mode, whitening, key, settings.draws))
            )
            progress.advance()
    sampled, amplitudes, parameters, acceptance, divergent = map(
        np.array, zip(*chains, strict=True)
    )
    draws = {
        "elements": sampled,
        "amplitudes": amplitudes,
        "element_acceptance": acceptance[..., None],
    } | ({"scatter": parameters} if scatter else {})

    best = find_mode(likelihood, mode[: len(elements)], jacobian=0.0)
    maximum = np.concatenate(unpack(likelihood, best.point)[:3])
    fisher = _fisher(problem, likelihood, maximum)
    return HarmonicFit(maximum, fisher, draws, int(divergent.sum()), best.converged)


@partial(jax.jit, static_argnames="n_draws")
def _run_chain(
    likelihood: HarmonicLikelihood, mode: Any, whitening: Any, key: Any, n_draws: int
) -> Any:
    """One loop both tunes the step size, by Robbins-Monro, and then draws with it fixed."""

    def log_density(position: Any) -> Any:
        return -free_action(mode + whitening @ position, likelihood) / 2

    kernel, mass = blackjax.nuts.build_kernel(), np.ones(len(mode))

    def step(carry: Any, iteration: Any) -> Any:
        state, size = carry
        state, info = kernel(jax.random.fold_in(key, iteration), state, log_density, size, mass)
        rate = (iteration <= WARMUP) / iteration**0.6
        size = size * jnp.exp(rate * (info.acceptance_rate - 0.92))
        parameters = unpack(likelihood, mode + whitening @ state.position)[:3]
        return (state, size), (*parameters, info.acceptance_rate, info.is_divergent)

    start = blackjax.nuts.init(
        2 * jax.random.normal(jax.random.fold_in(key, 0), mode.shape), log_density
    )
    trace = jax.lax.scan(step, (start, _STEP_SIZE), np.arange(1, WARMUP + n_draws + 1))[1]
    return [values[WARMUP:] for values in trace]


def _fisher(problem: Problem, likelihood: HarmonicLikelihood, maximum: Array) -> Array:
    """Half the action's Hessian, but with its expectation for the amplitudes.

    At r = 0 the maximum may lie on the edge of the prior, where the observed curvature is no guide.
    """

    def with_prior(point: Any) -> Any:
        elements, amplitudes, scatter = split(likelihood, point)
        prior = likelihood.scatter.prior_action(scatter)
        return action(likelihood, elements, amplitudes, scatter) + prior

    fisher = np.array(jax.jit(jax.hessian(with_prior))(maximum)) / 2
    elements, amplitudes, scatter = split(likelihood, maximum)
    noise = separation_at(likelihood, elements, scatter).cmb_variance
    own = slice(len(elements), len(elements) + len(amplitudes))
    fisher[own, own] = problem.spectrum.fisher(amplitudes, noise)
    return fisher
