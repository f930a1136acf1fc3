"""How far r would move under the other prior on the SED scatter's amplitude.

The draws are reweighted by the ratio of the two priors. Only the part of r that follows the
amplitude is reweighted, since the rest would add noise and no shift.
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from micmac.arrays import Array
from micmac.config.settings import ScatterPrior, Settings
from micmac.records import Draws, Json
from micmac.sky.scatter import Moments, scatter_spectra

_OTHER: dict[ScatterPrior, ScatterPrior] = {"log": "variance", "variance": "log"}


def under_other_prior(moments: Moments, settings: Settings, scatter: Array, r: Array) -> Json:
    """From draws of the scatter's parameters (n, n_parameters), and of r (n,)."""
    prior, ratio_prior = settings.sed_scatter_prior, settings.sed_scatter_ratio_prior
    own, other = (
        scatter_spectra(moments, np.ones(1), 1.0, kind, ratio_prior)
        for kind in (prior, _OTHER[prior])
    )
    weights = softmax((own.prior_action(scatter) - other.prior_action(scatter)) / 2)
    amplitudes = np.exp(scatter[:, own.width != other.width])
    terms = np.column_stack([np.ones(len(r)), amplitudes, amplitudes**2])
    trend = terms @ np.linalg.lstsq(terms, r)[0]
    return {
        "prior": _OTHER[prior],
        "r_shift": float(weights @ trend - r.mean()),
        "effective_draws": float(1 / (weights @ weights)),
    }


def with_other_prior(record: Any, moments: Moments, settings: Settings, draws: Draws) -> Any:
    """A record of the scatter, with `other_prior` if r is among the draws' amplitudes."""
    if "r" not in settings.amplitudes or settings.bands is not None:
        return record
    r, scatter = draws["amplitudes"][..., settings.amplitudes.index("r")].ravel(), draws["scatter"]
    found = under_other_prior(moments, settings, scatter.reshape(len(r), -1), r)
    return record | {"other_prior": found}
