"""Angles and gains for the methods that work on maps. The maps' bandpowers measure them.

Those that have priors are fitted first, and taken out of the maps. The error that this leaves is
added to the draws. The others are tested once the chains have found the SEDs.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from micmac.arrays import Array, stream
from micmac.data.measurement import measure
from micmac.data.observation import changed
from micmac.data.planck import planck_yardstick
from micmac.diagnostics.calibration import CalibrationTest, calibration_test
from micmac.errors import InputError
from micmac.inference.calibration import CalibrationFit, calibration_fit
from micmac.inference.linearised import Linearised, linearise, refitted
from micmac.likelihood.bandpower.released import windowed
from micmac.likelihood.pixel.posterior import Posterior
from micmac.pipeline.checkpoints import Checkpoints, Stored
from micmac.problem.bandpowers import (
    BandpowerProblem,
    build_bandpower_problem,
    settings_for_bandpowers,
)
from micmac.problem.maps import Problem
from micmac.progress import log
from micmac.records import Draws
from micmac.sky.calibration import calibration_of, turned
from micmac.sky.free_seds import free_seds
from micmac.sky.model import sky_model

_STREAM = 5  # of the sampler's seed


def _bandpower_problem(problem: Problem, **changes: Any) -> BandpowerProblem:
    """The windows reach past the maps' own spectra, where Planck's go on."""
    with threadpool_limits(1):
        measurement = measure(
            problem.observation, problem.settings.model_copy(update={"marginalise": False})
        )
    pivots = tuple(problem.observation.frequencies[problem.form.pivots].tolist())
    settings = settings_for_bandpowers(problem.settings, pivots=pivots, **changes)
    last = measurement.maps.multipoles[1]
    theory = problem.theory.continued(planck_yardstick(), last, 3 * problem.observation.nside)
    return build_bandpower_problem(measurement.bandpowers, theory, settings, measurement)


def _fit(problem: Problem) -> Stored:
    """The bandpowers have one patch, so SED scatter stands in for any others."""
    from micmac.inference.released import find_maximum  # JAX is slow to import

    log.info("Fitting the angles and gains to the maps' bandpowers")
    settings = problem.settings
    patched = bool(settings.patches or settings.element_patches)
    own = _bandpower_problem(problem, sed_scatter=settings.sed_scatter or patched)
    found = find_maximum(own, data := windowed(own))
    return calibration_fit(linearise(data, found.likelihood.sky, found.maximum.point))._asdict()


def corrected(problem: Problem, out: Path | None) -> tuple[Problem, CalibrationFit | None]:
    """With any fitted angles and gains taken out of the maps."""
    if not problem.settings.fits_calibration:
        return problem, None
    observation = problem.observation
    fit = CalibrationFit(
        **Checkpoints.of(problem, out).cached("calibration", partial(_fit, problem))
    )
    calibration = calibration_of(observation.frequencies, problem.settings)
    angles, gains = calibration.angles(fit.mean)[:, None], calibration.gains(fit.mean)[:, None]
    maps = (turned(observation.maps.swapaxes(0, 1), -angles) / gains).swapaxes(0, 1).copy()
    variance = np.where(observation.mask, observation.variance / gains**2, 1.0)
    fixed = changed(observation, maps=maps, variance=variance)
    return replace(problem, observation=fixed, uncorrected=observation), fit


def with_calibration_error(problem: Problem, draws: Draws, fit: CalibrationFit) -> Draws:
    """Each draw gets angles and gains of its own, and its amplitudes follow them.

    A draw that this would take outside the prior keeps its amplitudes. So do free bands.
    """
    amplitudes, seed = draws["amplitudes"], problem.settings.sampler.seed
    shape = (amplitudes.shape[1], len(fit.mean))
    standard = np.array(
        [stream(seed, _STREAM, i).standard_normal(shape) for i in range(len(amplitudes))]
    )
    errors = standard @ np.linalg.cholesky(fit.covariance).T
    if not problem.spectrum.bands:
        moved = amplitudes + errors @ fit.slopes.T
        allowed = np.apply_along_axis(problem.spectrum.allows, -1, moved)
        amplitudes = np.where(allowed[..., None], moved, amplitudes)
    return draws | {"amplitudes": amplitudes, "calibration": fit.mean + errors}


def calibration_test_of_maps(
    problem: Problem, posterior: Posterior, draws: Draws, elements: Array
) -> CalibrationTest:
    """About the chains' own fit. Maps with too few modes for bandpowers go untested, and say so."""
    delivered = replace(problem, observation=problem.uncorrected or problem.observation)
    try:
        own = _bandpower_problem(
            delivered, amplitudes=("r",), extra_spectra={}, r_max=None, sed_prior=None
        )
        return calibration_test(own, _near_best_fit(own, problem, posterior, draws, elements))
    except (InputError, np.linalg.LinAlgError) as error:
        reason = error if isinstance(error, InputError) else "no model comes near their bandpowers"
        return CalibrationTest({"skipped": str(reason)}, [])


def _near_best_fit(
    own: BandpowerProblem, problem: Problem, posterior: Posterior, draws: Draws, elements: Array
) -> Linearised:
    def mean(name: str) -> Array:
        return draws[name].mean(axis=(0, 1)) if name in draws else np.zeros(0)

    r = dict(zip(problem.spectrum.names, mean("amplitudes"), strict=True)).get("r", 0.0)
    scatter = posterior.scatter
    scatter = scatter and replace(scatter, spectra=own.scatter_spectra(scatter.moments))
    sky = sky_model(free_seds(own.form), own.cmb, scatter, own.calibration)
    slots = posterior.mixing.matrices(elements).mean(axis=0)[own.form.rows, own.form.columns]
    others = mean("scatter"), mean("calibration") / own.calibration.widths
    point = np.concatenate([slots, own.cmb.start, *others])
    return refitted(windowed(own), sky, point, np.array([max(r, 0.0)]))
