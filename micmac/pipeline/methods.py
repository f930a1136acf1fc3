"""The three methods. Each turns a problem into draws of the same parameters."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from micmac.analysis.repairs import best_repair
from micmac.arrays import Array
from micmac.inference import fgbuster_adapter
from micmac.inference.gibbs.chain import Draws
from micmac.inference.initialise import Start
from micmac.inference.parametric import PARAMETERS, SpectralFit, fit_spectral_parameters
from micmac.model.posterior import Posterior
from micmac.model.problem import Problem
from micmac.model.seds import synchrotron_and_dust
from micmac.pipeline.checkpoints import Checkpoints
from micmac.pipeline.sampling import prepare_sampler, run_chains, starting_point

log = logging.getLogger("micmac")


@dataclass(frozen=True)
class Inferred:
    posterior: Posterior
    draws: Draws  # (chain, draw, ...)
    elements: Array  # the point estimate that cleans the maps
    details: dict[str, Any] = field(default_factory=dict)  # the method's own, for the summary
    warnings: tuple[str, ...] = ()
    makers: list[dict[str, Any]] = field(default_factory=list)  # of the checkpoints behind it


def pixel(problem: Problem, start: Start, out: Path | None, cores: int | None) -> Inferred:
    posterior, checkpoints = start.posterior(problem), Checkpoints.of(problem, out)
    repair = best_repair(problem.observation, posterior)
    if repair and repair.kind != "depth":
        log.warning("It looks as if %s. Sampling anyway.", repair.advice)
    sampler = prepare_sampler(problem, posterior, start.elements, start.amplitudes, checkpoints)
    draws = run_chains(sampler, checkpoints, cores)
    return Inferred(
        posterior, draws, draws["elements"].mean(axis=(0, 1)), makers=checkpoints.makers
    )


def harmonic(problem: Problem, start: Start, out: Path | None, cores: int | None) -> Inferred:
    from micmac.inference.harmonic_posterior import fit_harmonic  # BlackJAX is slow to import

    fit = fit_harmonic(problem, start.elements)
    details = {"maximum": fit.maximum, "fisher": fit.fisher, "divergences": fit.divergences}
    warnings = (f"NUTS diverged in {fit.divergences} draws.",) * bool(fit.divergences)
    elements = fit.draws["elements"].mean(axis=(0, 1))
    return Inferred(start.posterior(problem), fit.draws, elements, details, warnings)


def parametric(problem: Problem, start: Start, out: Path | None, cores: int | None) -> Inferred:
    """Fit (beta_d, T_d, beta_s) in each patch, then sample r with B held at the best fit."""
    posterior = start.posterior(problem)
    observation, cells, mixing = problem.observation, posterior.cells, posterior.mixing
    fitter = "fgbuster" if fgbuster_adapter.is_installed() else "built-in"

    def fit(region: int) -> SpectralFit:
        if fitter == "fgbuster":
            return fgbuster_adapter.fit_with_fgbuster(observation, mixing.region == region)
        chosen, known = cells.region == region, mixing.form.known_seds
        return fit_spectral_parameters(observation.frequencies, cells, chosen, known, guided=False)

    def elements_of(parameters: list[Array]) -> Array:
        seds = [synchrotron_and_dust(observation.frequencies, p) for p in parameters]
        return mixing.mean_by_element(np.array([mixing.form.slots_of(sed) for sed in seds]))

    fits = [fit(region) for region in range(len(mixing.labels))]
    best = elements_of([fit.parameters for fit in fits])
    held, checkpoints = (
        replace(posterior, mixing=mixing.held_at(best)),
        Checkpoints.of(problem, out, fitter).holding(best),
    )
    sampler = prepare_sampler(problem, held, np.zeros(0), start.amplitudes, checkpoints)
    draws = run_chains(sampler, checkpoints, cores)

    rng, shape = np.random.default_rng(problem.settings.sampler.seed), draws["amplitudes"].shape[:2]
    spectral = np.stack([rng.multivariate_normal(*fit, np.prod(shape)) for fit in fits], axis=1)
    draws["elements"] = np.array([elements_of(list(draw)) for draw in spectral]).reshape(*shape, -1)
    details = {
        "fitter": fitter,
        "names": PARAMETERS,
        "parameters": np.array([fit.parameters for fit in fits]),
        "covariance": np.array([fit.covariance for fit in fits]),
    }
    return Inferred(posterior, draws, best, details, makers=checkpoints.makers)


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
