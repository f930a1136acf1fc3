"""Foreground maps through PySM 3, plain or customised as in the paper."""

from typing import Any

import numpy as np

from micmac.arrays import Array
from micmac.config.case import Sky, Templates
from micmac.errors import InputError
from micmac.model.patches import healpix_patches
from micmac.model.seds import rj_to_cmb
from micmac.simulation import synthetic
from micmac.simulation.pysm_models import pysm_model, seeded
from micmac.sphere.harmonics import Harmonics

TOY_CO = "toyco"  # built in, whichever templates are asked for
_SPECTRAL_PARAMETERS = ("mbb_index", "mbb_temperature", "pl_index", "uval")


def describe_templates(sky: Sky, templates: Templates) -> str:
    """The label that every output carries."""
    notes = [synthetic.D7_STAND_IN] * (templates == "synthetic" and "d7" in sky.presets)
    notes += ["the CO is a toy"] * (TOY_CO in sky.presets)
    return templates + (f" ({'; '.join(notes)})" if notes else "")


def foreground_maps(
    sky: Sky,
    frequencies: Array,
    nside: int,
    lmax: int,
    templates: Templates,
    *,
    download: bool = False,
) -> Array:
    """Q and U (n_channels, 2, npix) in uK_CMB and Galactic coordinates, at single frequencies."""
    total = np.zeros((len(frequencies), 2, 12 * nside**2))
    for preset in sky.presets:
        if preset == TOY_CO:
            total += synthetic.carbon_monoxide(frequencies, nside)
        elif templates == "synthetic":
            maps = _emission(
                synthetic.synthetic_model(preset, nside), preset, sky, frequencies, lmax
            )
            total += maps * synthetic.ripple(preset)(frequencies)[:, None, None]
        else:
            model = pysm_model(preset, nside, sky.seed, download=download)
            total += _emission(model, preset, sky, frequencies, lmax)
    return total


def _emission(model: Any, preset: str, sky: Sky, frequencies: Array, lmax: int) -> Array:
    """Band-limiting acts on the amplitudes, so that each pixel keeps its own SED."""
    import pysm3.units as u

    def evaluate() -> Array:
        maps = []
        for frequency in frequencies:
            with seeded(sky.seed, preset, float(frequency)):  # d6 draws at each frequency
                maps.append(model.get_emission(frequency * u.GHz).to_value(u.uK_RJ)[1:])
        return np.array(maps, float) * rj_to_cmb(frequencies)[:, None, None]

    if not hasattr(model, "Q_ref"):
        if sky.average or sky.band_limit:
            raise InputError(
                f"PySM's {preset} has no one template: set band_limit: false, and no average"
            )
        return evaluate()
    amplitude = np.array([model.Q_ref.value, model.U_ref.value], float)
    if sky.band_limit:
        harmonics = Harmonics(model.nside, 2, lmax)
        amplitude = harmonics.synthesis(harmonics.analysis(amplitude))
    patches = healpix_patches(sky.average_nside, model.nside)
    for name in _SPECTRAL_PARAMETERS if sky.average == "parameters" else ():
        if np.size(getattr(model, name, 0)) > 1:
            values = getattr(model, name)
            mean = _patch_mean(np.asarray(values, float), patches)
            setattr(model, name, mean * getattr(values, "unit", 1))

    for name in ("I_ref", "Q_ref", "U_ref"):
        setattr(model, name, np.ones(len(patches)) * u.uK_RJ)
    scalings = evaluate()
    if sky.average == "scalings":
        scalings = np.apply_along_axis(_patch_mean, -1, scalings, patches)
    return scalings * amplitude


def _patch_mean(values: Array, patches: Array) -> Array:
    return (np.bincount(patches, values) / np.bincount(patches))[patches]
