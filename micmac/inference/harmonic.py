"""The corrected likelihood in harmonic space: its maximum, Fisher matrix and posterior.

It is exact on the full sky with even noise.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.chain import Draws
from micmac.inference.solvers import Descent, descend, inverse_root
from micmac.model.cross_power import cross_power
from micmac.model.problem import Problem
from micmac.model.separation import separate
from micmac.progress import Progress

jax.config.update("jax_enable_x64", True)


class HarmonicLikelihood(NamedTuple):
    """The data, reduced to one scatter matrix for each multipole of E and of B."""

    roots: Array  # (n_ell, 2, n_channels, k): R R^T is the sum over m of d d^T
    inverse_noise: Array  # (n_ell, 1, n_channels) 1 / N_ell
    modes: Array  # (n_ell, 1)
    constant: Array  # B with its free elements at zero
    rows: Array
    columns: Array
    fiducial: Array  # (n_ell, 2)
    fixed: Array  # (n_ell, 2)
    templates: Array  # (n_amplitudes, n_ell, 2)
    lower: Array
    upper: Array


def harmonic_likelihood(problem: Problem) -> HarmonicLikelihood:
    """On a cut sky this uses pseudo-spectra, whose E-to-B leakage makes it a rough guide only."""
    form, spectrum = problem.form, problem.spectrum
    power = cross_power(problem.observation, spectrum.harmonics)
    diagonal = partial(np.diagonal, axis1=-2, axis2=-1)
    n_free = 0 if spectrum.bands else len(spectrum.names)
    return HarmonicLikelihood(
        power.roots,
        1 / power.noise[:, None],
        spectrum.harmonics.multiplicity[:, None] * power.sky_fraction,
        form.constant,
        form.rows,
        form.columns,
        diagonal(spectrum.fiducial),
        diagonal(spectrum.fiducial if spectrum.bands else spectrum.fixed),
        diagonal(spectrum.templates[:n_free]),
        spectrum.lower[:n_free],
        spectrum.upper[:n_free],
    )


def action(likelihood: HarmonicLikelihood, elements: Any, amplitudes: Any) -> Any:
    """The paper's S_spec^corr, -2 ln L."""
    mixing: Any = jnp.asarray(likelihood.constant)
    mixing = mixing.at[likelihood.rows, likelihood.columns].set(elements)
    separation = separate(mixing, likelihood.inverse_noise)
    power = ((separation.operator[..., :1, :] @ likelihood.roots) ** 2).sum(axis=(-2, -1))
    noise = separation.cmb_variance
    total = likelihood.fixed + jnp.tensordot(amplitudes, likelihood.templates, axes=1) + noise
    log_ratio = likelihood.modes * jnp.log(total / (likelihood.fiducial + noise))
    return separation.chi2(likelihood.roots).sum() + (power / total + log_ratio).sum()


def unpack(likelihood: HarmonicLikelihood, point: Any) -> tuple[Any, Any, Any]:
    """From an unconstrained point to (elements, amplitudes, ln Jacobian).

    Each amplitude is its floor plus an exponential, or a sigmoid if it has a ceiling. Only r has
    no fixed floor: its floor is where C stops being positive, given the others.
    """
    elements, free = point[: len(likelihood.rows)], point[len(likelihood.rows) :]
    has_floor, has_ceiling = jnp.isfinite(likelihood.lower), jnp.isfinite(likelihood.upper)
    others = jnp.where(has_floor, jnp.exp(free), 0)
    rest = likelihood.fixed + jnp.tensordot(others, likelihood.templates, axes=1)
    positive = -1 / jnp.max(likelihood.templates / rest, axis=(1, 2))
    floor = jnp.where(has_floor, likelihood.lower, positive)
    span = jnp.where(has_ceiling, likelihood.upper - floor, 1.0)
    log_height = jnp.log(span) + jnp.where(has_ceiling, jax.nn.log_sigmoid(free), free)
    log_slope = log_height + jnp.where(has_ceiling, jax.nn.log_sigmoid(-free), 0)
    return elements, floor + jnp.exp(log_height), log_slope.sum()


def free_action(point: Any, likelihood: HarmonicLikelihood, jacobian: float = 1.0) -> Any:
    """The action in unconstrained coordinates; `jacobian` 0 leaves the bare likelihood."""
    elements, amplitudes, log_slope = unpack(likelihood, point)
    return action(likelihood, elements, amplitudes) - 2 * jacobian * log_slope


_value_and_gradient = jax.jit(jax.value_and_grad(free_action))
unpack_compiled = jax.jit(unpack)


def curvature(likelihood: HarmonicLikelihood, point: Array, jacobian: float = 1.0) -> Array:
    """The Hessian of `free_action`, by differences: that spares compiling a second derivative."""
    on_device = jax.device_put(likelihood)
    steps = 1e-7 * np.maximum(np.abs(point), 1e-4)
    gradient = _value_and_gradient(point, on_device, jacobian)[1]
    shifted = [_value_and_gradient(point + s, on_device, jacobian)[1] for s in np.diag(steps)]
    return (np.array(shifted) - np.asarray(gradient)) / steps[:, None]


def find_mode(likelihood: HarmonicLikelihood, elements: Array, jacobian: float = 1.0) -> Descent:
    """The unconstrained point of least `free_action`, starting from a guess of the elements."""
    n_elements = len(elements)

    def evaluate(point: Array) -> tuple[float, Array]:
        value, gradient = _value_and_gradient(point, likelihood, jacobian)
        return float(value), np.asarray(gradient)

    def newton_step(point: Array, gradient: Array) -> Array:
        root = inverse_root(curvature(likelihood, point, jacobian))
        step = root @ (root.T @ gradient)
        return step / max(1.0, np.abs(step[n_elements:]).max(initial=0) / 2)

    strength = (likelihood.templates / likelihood.fiducial).mean(axis=(1, 2))
    start = np.concatenate([elements, -np.log(2 * strength)])
    return descend(evaluate, start, newton_step, max_steps=60, tolerance=1e-5)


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
    settings, likelihood = problem.settings.sampler, harmonic_likelihood(problem)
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
    sampled, amplitudes, acceptance, divergent = map(np.array, zip(*chains, strict=True))
    draws = {
        "elements": sampled,
        "amplitudes": amplitudes,
        "element_acceptance": acceptance[..., None],
    }

    best = find_mode(likelihood, mode[: len(elements)], jacobian=0.0)
    maximum = np.concatenate(unpack_compiled(likelihood, best.point)[:2])
    fisher = _fisher(problem, likelihood, maximum)
    return HarmonicFit(maximum, fisher, draws, int(divergent.sum()), best.converged)


@partial(jax.jit, static_argnames="n_draws")
def _run_chain(
    likelihood: HarmonicLikelihood, mode: Any, whitening: Any, key: Any, n_draws: int
) -> Any:
    """One loop both tunes the step size, by Robbins-Monro, and then draws with it fixed."""
    import blackjax  # slow to import, and only this method needs it

    def log_density(position: Any) -> Any:
        return -free_action(mode + whitening @ position, likelihood) / 2

    kernel, mass = blackjax.nuts.build_kernel(), np.ones(len(mode))

    def step(carry: Any, iteration: Any) -> Any:
        state, size = carry
        state, info = kernel(jax.random.fold_in(key, iteration), state, log_density, size, mass)
        rate = (iteration <= WARMUP) / iteration**0.6
        size = size * jnp.exp(rate * (info.acceptance_rate - 0.92))
        elements, amplitudes, _ = unpack(likelihood, mode + whitening @ state.position)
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
    hessian = jax.jit(jax.hessian(lambda x: action(likelihood, x[:n], x[n:])))
    fisher = np.array(hessian(maximum)) / 2
    mixing = likelihood.constant.copy()
    mixing[likelihood.rows, likelihood.columns] = maximum[:n]
    noise = separate(mixing, likelihood.inverse_noise).cmb_variance
    fisher[n:, n:] = problem.spectrum.fisher(maximum[n:], noise)
    return fisher
