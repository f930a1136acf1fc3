"""Masking the brightest dust, where a small error in its SED leaves the most behind."""

from dataclasses import replace

import healpy as hp
import numpy as np

from micmac.errors import InputError
from micmac.model.observation import MIN_PIXELS, Observation

_FWHM = np.radians(3)  # or three pixels; wide enough that single pixels' noise does not choose


def without_brightest(observation: Observation, share: float) -> Observation:
    """Drop `share` of the observed pixels, by the highest channel's smoothed polarised power."""
    if not share:
        return observation
    observed = observation.observed
    power = (observation.maps[-1] ** 2).sum(axis=0) - 2 * observation.variance[-1]
    fwhm = max(_FWHM, 3 * hp.nside2resol(observation.nside))
    total, weight = (hp.smoothing(np.where(observed, m, 0.0), fwhm, iter=0) for m in (power, 1))
    brightness = total[observed] / weight[observed]
    kept = observed.copy()
    kept[observed] = brightness <= np.quantile(brightness, 1 - share)
    if kept.sum() < MIN_PIXELS:
        raise InputError(f"mask_brightest: {share:g} leaves only {kept.sum()} pixels")
    note = f"mask_brightest: dropped {observed.sum() - kept.sum()} pixels."
    return replace(
        observation, maps=observation.maps * kept, observed=kept, notes=(*observation.notes, note)
    )
