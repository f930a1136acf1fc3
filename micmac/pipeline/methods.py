"""The three methods. Each turns a problem into draws of the same parameters."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from micmac.arrays import Array
from micmac.diagnostics.causes import best_repair
from micmac.errors import InputError
from micmac.inference.gibbs.chain import Draws
from micmac.inference.parametric import (
    PARAMETERS,
    SpectralFit,
    fgbuster_is_usable,
    fit_spectral_parameters,
    fit_with_fgbuster,
    synchrotron_and_dust,
)
from micmac.inference.start import Start, start_failure
from micmac.model.observation import MIN_PIXELS
from micmac.model.posterior import Posterior
from micmac.model.problem import Problem
from micmac.pipeline.checkpoints import Checkpoints
from micmac.pipeline.sampling import prepare_sampler, run_chains, starting_point
from micmac.sphere.regrid import healpix_patches

log = logging.getLogger("micmac")


@dataclass(frozen=True)
class Inferred:
    posterior: Posterior
    draws: Draws  # (chain, draw, ...)
    elements: Array  # the point estimate that cleans the maps
    details: dict[str, Any] = field(default_factory=dict)  # the method's own, for the summary
    warnings: tuple[str, ...] = ()
    makers: list[dict[str, Any]] = field(default_factory=list)  # of the checkpoints behind it


def _sample(
    problem: Problem,
    posterior: Posterior,
    start: Start,
    checkpoints: Checkpoints,
    cores: int | None,
) -> Inferred:
    elements = start.elements[: posterior.mixing.size]
    sampler = prepare_sampler(problem, posterior, elements, start.amplitudes, checkpoints)
    draws = run_chains(sampler, checkpoints, cores)
    warnings = (
        () if sampler.reference.settled else (start_failure("the search for the reference point"),)
    )
    mean = draws["elements"].mean(axis=(0, 1))
    return Inferred(posterior, draws, mean, warnings=warnings, makers=checkpoints.makers)


def _sample_at(
    problem: Problem, start: Start, elements: Array, checkpoints: Checkpoints, cores: int | None
) -> Inferred:
    """The amplitudes alone, with B held."""
    posterior = start.posterior(problem)
    held = replace(posterior, mixing=posterior.mixing.held_at(elements))
    inferred = _sample(problem, held, start, checkpoints.holding(elements), cores)
    return replace(inferred, posterior=posterior, elements=elements)


def pixel(problem: Problem, start: Start, out: Path | None, cores: int | None) -> Inferred:
    posterior, checkpoints = start.posterior(problem), Checkpoints.of(problem, out)
    if problem.settings.mixing_from_pixel is not None:
        local = infer(_in_base_pixel(problem), "pixel", out, cores)[1]
        held = _sample_at(problem, start, local.elements, checkpoints, cores)
        count = min(draws["amplitudes"].shape[1] for draws in (held.draws, local.draws))
        draws = held.draws | {"elements": local.draws["elements"]}
        return replace(held, draws={name: values[:, :count] for name, values in draws.items()})
    repair = best_repair(problem.observation, posterior)
    if repair and repair.kind != "depth":
        log.warning("It looks as if %s. Sampling anyway.", repair.advice)
    return _sample(problem, posterior, start, checkpoints, cores)


def _in_base_pixel(problem: Problem) -> Problem:
    observation, index = problem.observation, problem.settings.mixing_from_pixel
    observed = observation.observed & (healpix_patches(1, observation.nside) == index)
    if observed.sum() < MIN_PIXELS:
        raise InputError(f"mixing_from_pixel: base pixel {index} is not observed")
    settings = problem.settings.model_copy(update={"mixing_from_pixel": None})
    return replace(problem, observation=replace(observation, observed=observed), settings=settings)


def harmonic(problem: Problem, start: Start, out: Path | None, cores: int | None) -> Inferred:
    from micmac.inference.harmonic import fit_harmonic  # JAX is slow to import

    fit = fit_harmonic(problem, start.elements)
    details = {"maximum": fit.maximum, "fisher": fit.fisher, "divergences": fit.divergences}
    warnings: tuple[str, ...] = ()
    if fit.divergences:
        warnings += (f"NUTS diverged in {fit.divergences} draws.",)
    if not fit.found_maximum:
        warnings += (
            "OPTIMISER FAILED: `maximum` and `fisher` are not at the likelihood's maximum.",
        )
    elements = fit.draws["elements"].mean(axis=(0, 1))
    return Inferred(start.posterior(problem), fit.draws, elements, details, warnings)


def parametric(problem: Problem, start: Start, out: Path | None, cores: int | None) -> Inferred:
    """Fit (beta_d, T_d, beta_s) in each patch, then sample r with B held at the best fit."""
    posterior = start.posterior(problem)
    observation, cells, mixing = problem.observation, posterior.cells, posterior.mixing
    fitter = "fgbuster" if fgbuster_is_usable() else "built-in"

    def fit(region: int) -> SpectralFit:
        if fitter == "fgbuster":
            return fit_with_fgbuster(observation, mixing.region == region)
        chosen, known = cells.region == region, mixing.form.known_seds
        return fit_spectral_parameters(observation.frequencies, cells, chosen, known, guided=False)

    def elements_of(parameters: list[Array]) -> Array:
        seds = [synchrotron_and_dust(observation.frequencies, p) for p in parameters]
        return mixing.mean_by_element(np.array([mixing.form.slots_of(sed) for sed in seds]))

    fits = [fit(region) for region in range(len(mixing.labels))]
    best = elements_of([fit.parameters for fit in fits])
    held = _sample_at(problem, start, best, Checkpoints.of(problem, out, fitter), cores)
    draws = dict(held.draws)
    failures = [
        f"OPTIMISER FAILED: the parametric fit in region {region} ({fit.failure}), so B is wrong."
        for region, fit in enumerate(fits)
        if fit.failure
    ]

    rng, shape = np.random.default_rng(problem.settings.sampler.seed), draws["amplitudes"].shape[:2]
    spectral = np.stack(
        [rng.multivariate_normal(fit.parameters, fit.covariance, np.prod(shape)) for fit in fits],
        axis=1,
    )
    draws["elements"] = np.array([elements_of(list(draw)) for draw in spectral]).reshape(*shape, -1)
    details = {
        "fitter": fitter,
        "names": PARAMETERS,
        "parameters": np.array([fit.parameters for fit in fits]),
        "covariance": np.array([fit.covariance for fit in fits]),
    }
    return replace(held, draws=draws, details=details, warnings=(*held.warnings, *failures))


METHODS: dict[str, Callable[[Problem, Start, Path | None, int | None], Inferred]] = {
    "pixel": pixel,
    "harmonic": harmonic,
    "parametric": parametric,
}


def infer(
    problem: Problem, method: str, out: Path | None, cores: int | None
) -> tuple[Start, Inferred]:
    start = starting_point(problem, Checkpoints.of(problem, out))
    for warning in start.warnings:
        log.warning(warning)
    return start, METHODS[method](problem, start, out, cores)
