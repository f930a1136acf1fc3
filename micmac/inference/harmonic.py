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
from micmac.model.coordinates import FreeAmplitudes, free_amplitudes
from micmac.model.cross_power import CrossPower, cross_power
from micmac.model.problem import Problem
from micmac.model.sed_scatter import ScatterSpectra, SedScatter
from micmac.model.separation import Separation, separate_with_scatter
from micmac.model.spectra import multipole_ranges
from micmac.progress import Progress
from micmac.sphere.pseudo import apodised, mixing_kernel, pseudo_spectra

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
    free: FreeAmplitudes
    vectors: Array  # V, (n_channels, n_scatter_fields)
    scatter: ScatterSpectra
    fiducial_scatter: Array


def harmonic_likelihood(
    problem: Problem, power: CrossPower, scatter: SedScatter | None = None
) -> HarmonicLikelihood:
    """On a cut sky this uses pseudo-spectra, whose E-to-B leakage makes it a rough guide only."""
    form, spectrum = problem.form, problem.spectrum
    fiducial, free = np.diagonal(spectrum.fiducial, axis1=1, axis2=2), free_amplitudes(spectrum)
    spectra = scatter.spectra if scatter else problem.scatter_spectra({})
    roots, modes = power.roots, spectrum.harmonics.multiplicity[:, None] * power.sky_fraction
    if scatter:  # B could trade the leaked modes for more scatter, and would go far astray
        lmin, window = spectrum.harmonics.lmin, apodised(problem.observation.mask)
        leaked = pseudo_spectra(window, np.pad(fiducial, [(lmin, 0), (0, 0)]))[lmin:] - fiducial
        fiducial, free = fiducial + leaked, free._replace(fixed=free.fixed + leaked)
        # The mask also spills bright scatter over the end of the filter's taper.
        spilled = mixing_kernel(window, spectrum.harmonics.lmax)[lmin:, lmin:] @ spectra.transfer**2
        spectra = spectra._replace(transfer=np.sqrt(spilled))
    if scatter and power.sky_fraction < 1:  # above lmax, the spill outweighs the signal
        lmax = multipole_ranges(spectrum.harmonics.nside, problem.settings)[0][1]
        used = (spectrum.harmonics.ells <= lmax)[:, None]
        roots, modes = roots * used[..., None, None], modes * used
    return HarmonicLikelihood(
        roots,
        1 / power.noise[:, None],
        modes,
        form.constant,
        form.rows,
        form.columns,
        fiducial,
        free,
        scatter.vectors if scatter else np.zeros((len(form.constant), 0)),
        spectra,
        scatter.fiducial if scatter else np.zeros(0),
    )


def _separation(likelihood: HarmonicLikelihood, elements: Any, scatter: Any) -> Separation:
    mixing: Any = jnp.asarray(likelihood.constant)
    mixing = mixing.at[likelihood.rows, likelihood.columns].set(elements)
    columns = likelihood.vectors @ likelihood.scatter.root(jnp.asarray(scatter))
    return separate_with_scatter(mixing, likelihood.inverse_noise, columns[:, None])


def action(likelihood: HarmonicLikelihood, elements: Any, amplitudes: Any, scatter: Any) -> Any:
    """The paper's S_spec^corr, -2 ln L. Any scatter adds to the noise."""
    separation = fiducial = _separation(likelihood, elements, scatter)
    n_fields, log_ratio = likelihood.scatter.n_fields, jnp.zeros(())
    if n_fields:
        fiducial = _separation(likelihood, elements, likelihood.fiducial_scatter)
        log_ratio = jnp.linalg.slogdet(fiducial.covariance)[1]
        log_ratio -= jnp.linalg.slogdet(separation.covariance)[1]
    roots: Any = jnp.pad(likelihood.roots, [(0, 0), (0, 0), (0, n_fields), (0, 0)])
    power = ((separation.operator[..., :1, :] @ roots) ** 2).sum(axis=(-2, -1))
    total = likelihood.free.spectra(jnp.asarray(amplitudes)) + separation.cmb_variance
    log_ratio += jnp.log(total / (likelihood.fiducial + fiducial.cmb_variance))
    return separation.chi2(roots).sum() + (power / total + likelihood.modes * log_ratio).sum()


def _split(likelihood: HarmonicLikelihood, point: Any) -> list[Any]:
    """Into the elements, the amplitudes' share and the scatter's parameters."""
    first = len(likelihood.rows)
    stop = first + len(likelihood.free.lower)
    return [point[:first], point[first:stop], point[stop:]]


def unpack(likelihood: HarmonicLikelihood, point: Any) -> tuple[Any, Any, Any, Any]:
    """From an unconstrained point to (elements, amplitudes, scatter, ln Jacobian)."""
    elements, free, scatter = _split(likelihood, point)
    amplitudes, log_slope = likelihood.free.amplitudes(free)
    return elements, amplitudes, scatter, log_slope


def free_action(point: Any, likelihood: HarmonicLikelihood, jacobian: float = 1.0) -> Any:
    """The action in unconstrained coordinates; `jacobian` 0 leaves the amplitudes' flat prior."""
    elements, amplitudes, scatter, log_slope = unpack(likelihood, point)
    prior = likelihood.scatter.prior_action(scatter) - 2 * jacobian * log_slope
    return action(likelihood, elements, amplitudes, scatter) + prior


_value_and_gradient = jax.jit(jax.value_and_grad(free_action))
unpack_compiled = jax.jit(unpack)


def curvature(likelihood: HarmonicLikelihood, point: Array, jacobian: float = 1.0) -> Array:
    """The Hessian of `free_action`, by differences: that spares compiling a second derivative."""
    on_device = jax.device_put(likelihood)
    steps = 1e-7 * np.maximum(np.abs(point), 1e-4)
    gradient = _value_and_gradient(point, on_device, jacobian)[1]
    shifted = [_value_and_gradient(point + s, on_device, jacobian)[1] for s in np.diag(steps)]
    return (np.array(shifted) - np.asarray(gradient)) / steps[:, None]


def find_mode(
    likelihood: HarmonicLikelihood, elements: Array, jacobian: float = 1.0, tolerance: float = 1e-5
) -> Descent:
    """The unconstrained point of least `free_action`, starting from a guess of the elements."""
    n_elements = len(elements)

    def evaluate(point: Array) -> tuple[float, Array]:
        value, gradient = _value_and_gradient(point, likelihood, jacobian)
        return float(value), np.asarray(gradient)

    def newton_step(point: Array, gradient: Array) -> Array:
        root = inverse_root(curvature(likelihood, point, jacobian))
        step = root @ (root.T @ gradient)
        return step / max(1.0, np.abs(step[n_elements:]).max(initial=0) / 2)

    strength = (likelihood.free.templates / likelihood.fiducial).mean(axis=(1, 2))
    start = np.concatenate([elements, -np.log(2 * strength), likelihood.fiducial_scatter])
    return descend(evaluate, start, newton_step, max_steps=60, tolerance=tolerance)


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
    maximum = np.concatenate(unpack_compiled(likelihood, best.point)[:3])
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
        elements, amplitudes, scatter = _split(likelihood, point)
        prior = likelihood.scatter.prior_action(scatter)
        return action(likelihood, elements, amplitudes, scatter) + prior

    fisher = np.array(jax.jit(jax.hessian(with_prior))(maximum)) / 2
    elements, amplitudes, scatter = _split(likelihood, maximum)
    noise = np.asarray(_separation(likelihood, elements, scatter).cmb_variance)
    own = slice(len(elements), len(elements) + len(amplitudes))
    fisher[own, own] = problem.spectrum.fisher(amplitudes, noise)
    return fisher
