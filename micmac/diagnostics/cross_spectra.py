"""The cross-spectra as D_ell, with their errors and any fit: what their plot is drawn from."""

import numpy as np

from micmac.arrays import Array
from micmac.data.bandpowers import Bandpowers, flat_response
from micmac.records import CrossSpectraRecord


def cross_spectra_record(bandpowers: Bandpowers, model: Array | None = None) -> CrossSpectraRecord:
    """`model` is without noise. The errors are the covariance's, or else Wishart's."""
    (i, j), unit = bandpowers.spectra.T, flat_response(bandpowers)
    if bandpowers.covariance is not None:
        variance = np.diag(bandpowers.covariance).reshape(len(unit), -1)
    else:
        assert bandpowers.modes is not None
        total = (bandpowers.power if model is None else model) + bandpowers.noise
        variance = (total[:, i, i] * total[:, j, j] + total[:, i, j] ** 2) / bandpowers.modes[
            :, None
        ]
    return {
        "likelihood": bandpowers.likelihood,
        "maps": list(bandpowers.names),
        "fields": bandpowers.fields,
        "frequencies": bandpowers.frequencies.tolist(),
        "ell": bandpowers.ell.tolist(),
        "pairs": bandpowers.spectra.tolist(),
        "measured": (bandpowers.power / unit)[:, i, j].T.tolist(),
        "sd": (np.sqrt(variance) / unit[:, i, j]).T.tolist(),
        "model": [] if model is None else (model / unit)[:, i, j].T.tolist(),
    }
