"""From draws to a result: the summary, the fit checks, the maps and the labelled chains."""

from typing import Any

import numpy as np
import xarray as xr

from micmac.diagnostics.causes import fit_warnings
from micmac.diagnostics.ensemble import ran_away
from micmac.diagnostics.fit import Fit, measure_fit
from micmac.diagnostics.summary import summarise
from micmac.inference.gibbs.cmb import Approximation, rough_coupling
from micmac.inference.gibbs.reference import cmb_conditional
from micmac.inference.start import Start
from micmac.io.storage import FORMAT_VERSION
from micmac.model.problem import Problem
from micmac.model.spectra import multipole_ranges
from micmac.pipeline.checkpoints import fingerprint
from micmac.pipeline.methods import Inferred
from micmac.pipeline.result import Result
from micmac.provenance import maker


def assemble(
    problem: Problem, method: str, start: Start, inferred: Inferred, record: dict[str, Any]
) -> Result:
    observation, settings, posterior = problem.observation, problem.settings, inferred.posterior
    harmonics = posterior.harmonics
    cleaned = posterior.clean(inferred.elements)
    covariance = problem.spectrum.covariance(inferred.draws["amplitudes"].mean(axis=(0, 1)))
    approximation = Approximation(covariance, rough_coupling(harmonics, cleaned.weight))
    conditional = cmb_conditional(posterior, cleaned.weight, approximation, settings.sampler)
    wiener = conditional.mean(cleaned.cmb).value
    rng = np.random.default_rng(np.random.SeedSequence(settings.sampler.seed, spawn_key=(3,)))
    realisation = conditional.draw(cleaned.cmb, wiener, rng=rng)[0].value
    fit = measure_fit(
        posterior, cleaned, realisation, multipole_ranges(observation.nside, settings)[0]
    )

    summary = summarise(problem, posterior.mixing, inferred.draws)
    misfits = fit_warnings(fit, problem, posterior)
    if summary["r"] and ran_away(summary["r"]["q50"], not misfits):
        misfits.append("RUNAWAY: r has grown to absorb the misfit, and means nothing.")
    summary["warnings"] += [*misfits, *start.warnings.tolist(), *inferred.warnings]
    variance = np.divide(
        1, cleaned.weight, where=observation.observed, out=np.zeros(harmonics.npix)
    )
    noise_ell = variance[observation.observed].mean() / harmonics.pixel_density
    summary |= (
        {
            "notes": problem.notes,
            "fit": {"good": not misfits} | _fit_summary(fit),
            "cmb_noise_uk_arcmin": float(np.degrees(np.sqrt(noise_ell)) * 60),
            "sky_fraction": float(observation.observed.mean()),
            "method": method,
            method: inferred.details,
            "frame": observation.frame,
            "labels": observation.labels,
            "format_version": FORMAT_VERSION,
            "fingerprint": fingerprint(problem),
            "draws_made_by": inferred.makers or [maker()],
        }
        | maker()
        | record
    )
    maps = {
        "cmb": cleaned.cmb,
        "cmb_variance": variance,
        "chi2": fit.chi2_map,
        "regions": posterior.mixing.region,
    }
    maps = {
        name: np.where(observation.observed, np.atleast_2d(m), np.nan) for name, m in maps.items()
    }
    return Result(
        summary,
        _label_chains(problem, inferred),
        maps | {"cmb_wiener": harmonics.synthesis(wiener)},
    )


def _fit_summary(fit: Fit) -> dict[str, Any]:
    return fit.overall.as_dict() | {
        "patches": [chi2.as_dict() for chi2 in fit.regions],
        "channels": [chi2.reduced for chi2 in fit.channels],
        "cmb": fit.cmb.as_dict(),
        "e_modes": {"amplitude": fit.e_amplitude, "sigma": fit.e_sigma},
    }


def _label_chains(problem: Problem, inferred: Inferred) -> xr.DataTree:
    draws, mixing, names = inferred.draws, inferred.posterior.mixing, problem.spectrum.names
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
