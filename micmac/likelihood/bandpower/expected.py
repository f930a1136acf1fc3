"""The bandpower likelihood of the data that an experiment expects."""

import numpy as np

from micmac.likelihood.bandpower.posterior import BandpowerLikelihood
from micmac.likelihood.bandpower.projected import Projected
from micmac.problem.forecast import ForecastProblem
from micmac.sky.model import Parameters, SkyModel


def expected_likelihood(
    problem: ForecastProblem, sky: SkyModel, centre: Parameters
) -> BandpowerLikelihood:
    """R is the sum of the foregrounds', the CMB's and the noise's power.

    The correction is taken at `centre`.
    """
    noise = problem.noise
    power = problem.foregrounds + problem.cmb[..., None, None] + problem.miscalibrated_cmb
    power = power + noise[..., None] * np.eye(noise.shape[-1])
    roots = np.linalg.cholesky(power) * np.sqrt(problem.modes)[..., None, None]
    fiducial = np.tensordot(problem.binning, sky.cmb.spectra(centre.amplitudes))
    return BandpowerLikelihood(
        sky, Projected(roots, 1 / noise, problem.modes, fiducial, centre.scatter, problem.binning)
    )
