"""From draws to a result: the summary, the fit checks, the maps and the labelled chains."""

from typing import cast

import numpy as np

from micmac.arrays import Array, stream
from micmac.data.multipoles import multipole_ranges
from micmac.data.observation import describe_channels, typical_variance
from micmac.data.wild_pixels import wild_warnings
from micmac.diagnostics.bands import describe_bands
from micmac.diagnostics.calibration import CalibrationTest
from micmac.diagnostics.causes import Repair, best_repair, fit_warnings
from micmac.diagnostics.ensemble import runaway_warnings
from micmac.diagnostics.fit import Fit, measure_fit
from micmac.diagnostics.fitted_calibration import drawn_records, fitted_warnings
from micmac.diagnostics.sed_scatter import scatter_of_maps, scatter_warnings
from micmac.diagnostics.seds import looseness, sed_warnings
from micmac.diagnostics.summary import summarise, unconverged_warnings
from micmac.inference.start import Start
from micmac.io.storage import FORMAT_VERSION
from micmac.likelihood.pixel.cleaning import (
    cleaned_noise,
    less_fitted_fields,
    realisation,
    with_data_of,
)
from micmac.likelihood.pixel.posterior import Posterior
from micmac.pipeline.calibration import calibration_test_of_maps
from micmac.pipeline.checkpoints import fingerprint
from micmac.pipeline.labelling import label_chains
from micmac.pipeline.methods import Chains
from micmac.problem.maps import Problem
from micmac.provenance import maker
from micmac.records import FitRecord, InputRecord, Json, StartRecord, Summary
from micmac.result import Result
from micmac.sky.calibration import calibration_of
from micmac.sky.seds import synchrotron_and_dust

_TENSOR_PEAK = 80  # the multipole at which the cleaned map's depth is quoted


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
    sampler = problem.settings.sampler
    if posterior.scatter:
        posterior = posterior.at(chains.draws["scatter"].mean(axis=(0, 1)))
    least = less_fitted_fields(posterior, chains.elements, sampler)
    amplitudes, rng = chains.draws["amplitudes"].mean(axis=(0, 1)), stream(sampler.seed, 3)
    wiener, cmb, white = realisation(posterior, chains.elements, amplitudes, sampler, rng=rng)
    informing = multipole_ranges(observation.nside, problem.settings)[0]
    fit = measure_fit(white, least, chains.elements, cmb, informing)
    whitened = with_data_of(problem, white)
    repair = best_repair(whitened.observation, white) if posterior.is_stacked else repair
    names, frequencies = problem.spectrum.names, observation.frequencies
    described = summarise(names, frequencies, posterior.mixing, chains.draws, problem.settings)
    wild = observation.wild_pixels
    test = CalibrationTest({"skipped": repair.advice if repair else wild}, [])
    if not wild and (not repair or repair.kind == "depth"):
        test = calibration_test_of_maps(problem, posterior, chains.draws, chains.elements)
    r, misfits = (
        described.amplitudes.get("r"),
        fit_warnings(fit, whitened, white, repair, test.advice),
    )
    calibration = calibration_of(frequencies, problem.settings)
    fitted = drawn_records(calibration, frequencies, chains.draws)
    warnings = [
        *unconverged_warnings(described),
        *wild_warnings(observation),
        *misfits,
        *test.warnings,
    ]
    warnings += [*fitted_warnings(fitted), *start.warnings.tolist()]
    warnings += [*chains.warnings, *_sed_warnings(problem, posterior, chains.draws["elements"])]
    warnings += runaway_warnings(r["q50"] if r else 0, good_fit=not misfits)
    of_scatter = {}
    if posterior.scatter:
        scatter = scatter_of_maps(problem, posterior, chains.elements, chains.draws)
        of_scatter, warnings = {"sed_scatter": scatter}, warnings + scatter_warnings(scatter, r)
    variance, noise = _cleaned_variance(problem, posterior, chains.elements)
    at_peak = noise[np.clip(_TENSOR_PEAK, *informing) - harmonics.lmin]
    of_amplitudes: Json = {"amplitudes": described.amplitudes}
    exported = None
    if problem.spectrum.bands:
        each, drawn = (
            list(described.amplitudes.values()),
            np.concatenate(chains.draws["amplitudes"]),
        )
        of_amplitudes, exported = describe_bands(problem, each, drawn, noise)
    summary = {
        "r": r,
        "converged": not described.shortfalls,
        **of_amplitudes,
        "mixing": described.mixing,
        **of_scatter,
        **fitted,
        "calibration_test": test.record,
        "sampler": described.sampler,
        "warnings": warnings,
        "notes": problem.notes,
        "fit": _fit_record(fit, good=not misfits),
        "cmb_noise_uk_arcmin": float(np.degrees(np.sqrt(at_peak)) * 60),
        "sky_fraction": float(observation.mask.mean()),
        "method": method,
        method: chains.details,
        "start": _start_record(problem, start),
        "frame": observation.frame,
        "labels": observation.labels,
        "channels": describe_channels(observation),
        **_preparation_record(problem),
        "format_version": FORMAT_VERSION,
        "fingerprint": fingerprint(problem),
        "draws_made_by": chains.makers or [maker()],
        **maker(),
        **record,
    }
    maps = {
        "cmb": least.clean(chains.elements).cmb,
        "cmb_variance": variance,
        "chi2": fit.chi2_map,
        "regions": posterior.mixing.region,
    }
    if posterior.scatter:
        maps["sed_scatter"] = posterior.scatter.maps(harmonics, wiener)
    maps = {name: np.where(observation.mask, np.atleast_2d(m), np.nan) for name, m in maps.items()}
    return Result(
        cast(Summary, summary),
        label_chains(
            names, frequencies, posterior.mixing, posterior.scatter, chains.draws, calibration
        ),
        maps | {"cmb_wiener": harmonics.synthesis(wiener[:2])},
        cmb_bandpowers=exported,
    )


def _sed_warnings(problem: Problem, posterior: Posterior, elements: Array) -> list[str]:
    if problem.settings.sed_prior:
        return []
    mean, sd = elements.mean(axis=(0, 1)), elements.std(axis=(0, 1))
    loose = looseness(posterior.mixing, mean, sd, typical_variance(problem.observation))
    return sed_warnings(loose, problem.observation.frequencies[problem.form.pivots])


def _cleaned_variance(
    problem: Problem, posterior: Posterior, elements: Array
) -> tuple[Array, Array]:
    """The cleaned map's pixel variance, and its N_ell at the modelled multipoles."""
    harmonics, observed = posterior.harmonics, problem.observation.mask
    weight, colour = posterior.clean(elements).weight, cleaned_noise(posterior, elements)
    white = np.divide(1, weight, where=observed, out=np.zeros(harmonics.npix))
    noise = white[observed].mean() / harmonics.pixel_density * colour
    total = 1 + harmonics.multiplicity @ (colour - 1) / harmonics.npix
    return white * total, noise


def _preparation_record(problem: Problem) -> Json:
    if (preparation := problem.observation.preparation) is None:
        return {}
    values = {key: np.asarray(v).tolist() for key, v in preparation._asdict().items()}
    return {"preparation": values}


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
        "by_multipole": {
            "first": fit.scales.firsts.tolist(),
            "last": [*(fit.scales.firsts[1:] - 1).tolist(), fit.scales.harmonics.lmax],
            "dof": fit.scales.dof.tolist(),
            "power": fit.scales.power.tolist(),
        },
    }


def _start_record(problem: Problem, start: Start) -> StartRecord:
    """Two SEDs give the elements of two foregrounds, and of no other number."""
    form, bands, mixing = problem.form, problem.bands, None
    if len(form.pivots) == 2:
        seds = (synchrotron_and_dust(bands, p) for p in start.spectral_parameters)
        mixing = [form.in_pivot_basis(sed)[form.free_channels, :2].tolist() for sed in seds]
    parameters = start.spectral_parameters.tolist()
    return {"fitter": start.fitter, "spectral_parameters": parameters, "mixing": mixing}
