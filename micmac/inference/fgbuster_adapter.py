"""The parametric fit by FGBuster, which is optional and is imported nowhere else."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np

from micmac.arrays import Array
from micmac.errors import MicmacError, SolverError
from micmac.inference.parametric import SpectralFit
from micmac.model.observation import Observation

_NAMES = ("Dust.beta_d", "Dust.temp", "Synchrotron.beta_pl")


def is_installed() -> bool:
    return find_spec("fgbuster") is not None


def is_usable() -> bool:
    """False if it is not installed. An install that is broken is an error, and not a fallback."""
    if not is_installed():
        return False
    try:
        import_module("fgbuster.algebra")
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        cure = f"`pip install {missing}`" if missing else "reinstall it"
        raise MicmacError(
            f"FGBuster is installed but cannot be imported ({error}); {cure}, or uninstall it to "
            "use the built-in fit"
        ) from None
    return True


def fit_with_fgbuster(observation: Observation, pixels: Array) -> SpectralFit:
    """One set of (beta_d, T_d, beta_s) for the chosen pixels."""
    from fgbuster import CMB, Dust, MixingMatrix, Synchrotron
    from fgbuster.algebra import comp_sep

    matrix = MixingMatrix(CMB(), Dust(150.0), Synchrotron(150.0))
    data = observation.maps[:, :, pixels].transpose(1, 2, 0)
    inverse_noise = 1 / observation.variance[:, pixels].T
    if np.all(inverse_noise == inverse_noise[0]):
        inverse_noise = inverse_noise[0]
    result = comp_sep(
        matrix.evaluator(observation.frequencies),
        data,
        inverse_noise[..., None] * np.eye(data.shape[-1]),
        matrix.diff_evaluator(observation.frequencies),
        matrix.comp_of_dB,
        np.array(matrix.defaults),
    )
    if not (np.isfinite(result.x).all() and np.isfinite(result.Sigma).all()):
        raise SolverError(f"FGBuster's fit failed ({result.message}); check the units and depths")
    # Its optimiser often reports a loss of precision at the maximum, so judge by the gradient.
    arrived = result.success or 0 <= result.jac @ result.Sigma @ result.jac < 1
    order = [matrix.params.index(name) for name in _NAMES]
    return SpectralFit(
        result.x[order], result.Sigma[np.ix_(order, order)], None if arrived else result.message
    )
