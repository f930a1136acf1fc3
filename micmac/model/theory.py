"""Planck 2018 spectra from CAMB."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

from micmac.model.spectra import Theory

# TT,TE,EE+lowE+lensing: Planck Collaboration 2020, A&A 641, A6, table 2.
PLANCK_2018 = {
    "H0": 67.36,
    "ombh2": 0.02237,
    "omch2": 0.1200,
    "tau": 0.0544,
    "As": 2.1e-9,
    "ns": 0.9649,
    "mnu": 0.06,
}
_LENSING_LMAX = 2000  # lensing moves power from here down to the lowest multipoles


@lru_cache
def planck_theory(lmax: int) -> Theory:
    """Lensed scalars, and scale-invariant tensors with r = 1 at k = 0.05 / Mpc."""
    import camb

    parameters = camb.set_params(
        **PLANCK_2018, r=1, nt=0, WantTensors=True, lmax=_LENSING_LMAX, lens_potential_accuracy=1
    )
    parameters.max_l_tensor = max(600, lmax + 100)  # CAMB leaves zeros past it
    parameters.max_eta_k_tensor = 2 * parameters.max_l_tensor
    with threadpool_limits(1):  # the same digits on any number of cores
        results = camb.get_results(parameters)
        spectra = results.get_cmb_power_spectra(CMB_unit="muK", raw_cl=True, lmax=lmax)
    scalar, tensor = (spectra[name][:, 1:3].T.copy() for name in ("lensed_scalar", "tensor"))
    return Theory(scalar, tensor)


@lru_cache
def planck_yardstick() -> Theory:
    """`planck_theory` to 1%, tabulated: enough to judge other spectra, without CAMB's wait."""
    ell, *spectra = np.loadtxt(Path(__file__).with_name("planck_2018.txt")).T
    smooth = np.exp(CubicSpline(ell, np.log(spectra), axis=1)(np.arange(2, ell[-1] + 1)))
    return Theory(*np.pad(smooth, [(0, 0), (2, 0)]).reshape(2, 2, -1))
