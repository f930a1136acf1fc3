"""From draws to a result: the summary, the fit checks, the maps and the labelled chains."""

from typing import cast

import numpy as np
import xarray as xr

from micmac.arrays import Array
from micmac.diagnostics.causes import Repair, fit_warnings
from micmac.diagnostics.ensemble import ran_away
from micmac.diagnostics.fit import Fit, measure_fit
from micmac.diagnostics.summary import summarise
from micmac.inference.gibbs.chain import Draws
from micmac.inference.gibbs.cmb import Approximation, rough_coupling
from micmac.inference.gibbs.reference import cmb_conditional
from micmac.inference.parametric import synchrotron_and_dust
from micmac.inference.start import Start
from micmac.io.storage import FORMAT_VERSION
from micmac.model.mixing import Mixing
from micmac.model.observation import describe_channels
from micmac.model.posterior import Cleaned, Posterior
from micmac.model.problem import Problem
from micmac.model.spectra import multipole_ranges
from micmac.pipeline.checkpoints import fingerprint
from micmac.pipeline.methods import Chains
from micmac.provenance import maker
from micmac.records import FitRecord, InputRecord, StartRecord, Summary
from micmac.result import Result


def assemble(
    problem: Problem,
    posterior: Posterior,
    method: str,
    start: Start,
    chains: Chains,
    repair: Repair | None,
    record: InputRecord,
) -> Result:
    observation, harmonics = problem.observation, posterior.harmonics
    cleaned = posterior.clean(chains.elements)
    wiener, fit = _filter_and_fit(problem, posterior, cleaned, chains)
    described = summarise(problem, posterior.mixing, chains.draws)
    r, misfits = described.amplitudes.get("r"), fit_warnings(fit, problem, posterior, repair)
    warnings = [*misfits, *start.warnings.tolist(), *chains.warnings]
    if r and ran_away(r["q50"], not misfits):
        warnings.append("RUNAWAY: r has grown to absorb the misfit, and means nothing.")
    if described.shortfalls:
        warnings.insert(0, f"NOT CONVERGED: {'; '.join(described.shortfalls)}. Ask for more draws.")
    variance = np.divide(1, cleaned.weight, where=observation.mask, out=np.zeros(harmonics.npix))
    noise_ell = variance[observation.mask].mean() / harmonics.pixel_density
    summary = {
        "r": r,
        "converged": not described.shortfalls,
        **({"bands": described.bands} if described.bands else {"amplitudes": described.amplitudes}),
        "mixing": described.mixing,
        "sampler": described.sampler,
        "warnings": warnings,
        "notes": problem.notes,
        "fit": _fit_record(fit, good=not misfits),
        "cmb_noise_uk_arcmin": float(np.degrees(np.sqrt(noise_ell)) * 60),
        "sky_fraction": float(observation.mask.mean()),
        "method": method,
        method: chains.details,
        "start": _start_record(problem, start),
        "frame": observation.frame,
        "labels": observation.labels,
        "channels": describe_channels(observation),
        "format_version": FORMAT_VERSION,
        "fingerprint": fingerprint(problem),
        "draws_made_by": chains.makers or [maker()],
        **maker(),
        **record,
    }
    maps = {
        "cmb": cleaned.cmb,
        "cmb_variance": variance,
        "chi2": fit.chi2_map,
        "regions": posterior.mixing.region,
    }
    maps = {name: np.where(observation.mask, np.atleast_2d(m), np.nan) for name, m in maps.items()}
    return Result(
        cast(Summary, summary),
        _label_chains(problem, posterior.mixing, chains.draws),
        maps | {"cmb_wiener": harmonics.synthesis(wiener)},
    )


def _filter_and_fit(
    problem: Problem, posterior: Posterior, cleaned: Cleaned, chains: Chains
) -> tuple[Array, Fit]:
    """The Wiener filter at the mean amplitudes, and the fit of a constrained realisation there."""
    settings = problem.settings
    covariance = problem.spectrum.covariance(chains.draws["amplitudes"].mean(axis=(0, 1)))
    approximation = Approximation(covariance, rough_coupling(posterior.harmonics, cleaned.weight))
    conditional = cmb_conditional(posterior, cleaned.weight, approximation, settings.sampler)
    wiener = conditional.mean(cleaned.cmb).value
    rng = np.random.default_rng(np.random.SeedSequence(settings.sampler.seed, spawn_key=(3,)))
    realisation = conditional.draw(cleaned.cmb, wiener, rng=rng)[0].value
    informing = multipole_ranges(problem.observation.nside, settings)[0]
    return wiener, measure_fit(posterior, cleaned, realisation, informing)


def _fit_record(fit: Fit, *, good: bool) -> FitRecord:
    return {
        "good": good,
        "chi2_per_dof": fit.overall.reduced,
        "dof": fit.overall.dof,
        "sigma": fit.overall.sigma,
        "patches": [chi2.as_dict() for chi2 in fit.regions],
        "channels": [chi2.reduced for chi2 in fit.channels],
        "cmb": fit.cmb.as_dict(),
        "e_modes": {"amplitude": fit.e_amplitude, "sigma": fit.e_sigma},
    }


def _start_record(problem: Problem, start: Start) -> StartRecord:
    """Two SEDs give the elements of two foregrounds, and of no other number."""
    form, frequencies, mixing = problem.form, problem.observation.frequencies, None
    if len(form.pivots) == 2:
        seds = (synchrotron_and_dust(frequencies, p) for p in start.spectral_parameters)
        mixing = [form.in_pivot_basis(sed)[form.free_channels, :2].tolist() for sed in seds]
    parameters = start.spectral_parameters.tolist()
    return {"fitter": start.fitter, "spectral_parameters": parameters, "mixing": mixing}


def _label_chains(problem: Problem, mixing: Mixing, draws: Draws) -> xr.DataTree:
    names = problem.spectrum.names
    frequencies, slots = problem.observation.frequencies, mixing.slot_of_element
    sample = ("chain", "draw")
    index = {
        name: np.arange(size) for name, size in zip(sample, draws["amplitudes"].shape, strict=False)
    }
    variables = {name: (sample, draws["amplitudes"][..., i]) for i, name in enumerate(names)}
    posterior = xr.Dataset(variables, index)
    posterior["mixing"] = (*sample, "element"), draws["elements"]
    posterior = posterior.assign_coords(
        element=np.arange(mixing.size),
        frequency=("element", frequencies[mixing.form.rows[slots]]),
        pivot=("element", frequencies[mixing.form.pivots[mixing.form.columns[slots] - 1]]),
        patch=("element", mixing.patch_of_element),
    )
    for name in {"cmb", "eta"} & draws.keys():
        posterior[name] = (*sample, "field", "mode"), draws[name]
    extra = {
        "solver_steps": (),
        "amplitude_acceptance": ("amplitude",),
        "element_acceptance": ("move",),
    }
    statistics = {
        name: (sample + dims, draws[name]) for name, dims in extra.items() if name in draws
    }
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": xr.Dataset(statistics, index)}
    )
