"""Draws as the labelled chains of a result, and the record of where they began."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from micmac.arrays import Array
from micmac.data.band import Bandpasses
from micmac.records import Draws, StartRecord
from micmac.sky.calibration import Calibration
from micmac.sky.mixing import Mixing, MixingForm
from micmac.sky.scatter import SedScatter
from micmac.sky.seds import parametric_seds


def label_chains(
    names: Sequence[str],
    frequencies: Array,
    mixing: Mixing,
    scatter: SedScatter | None,
    draws: Draws,
    calibration: Calibration,
) -> xr.DataTree:
    """`names` are the amplitudes', then those of any "foregrounds". `frequencies` are in GHz."""
    sample, slots = ("chain", "draw"), mixing.slot_of_element
    index = {
        name: np.arange(size) for name, size in zip(sample, draws["amplitudes"].shape, strict=False)
    }
    named = np.dstack([draws[key] for key in ("amplitudes", "foregrounds") if key in draws])
    variables = {name: (sample, named[..., i]) for i, name in enumerate(names)}
    posterior = xr.Dataset(variables, index)
    posterior["mixing"] = (*sample, "element"), draws["elements"]
    posterior = posterior.assign_coords(
        element=np.arange(mixing.size),
        frequency=("element", frequencies[mixing.form.rows[slots]]),
        pivot=("element", frequencies[mixing.form.pivots[mixing.form.columns[slots] - 1]]),
        patch=("element", mixing.patch_of_element),
    )
    if scatter:
        posterior["sed_scatter"] = (*sample, "scatter_parameter"), draws["scatter"]
        posterior = posterior.assign_coords(scatter_parameter=scatter.names)
    if calibration.names:
        posterior = posterior.assign_coords(channel=frequencies)
        for name, values in calibration.by_channel(draws["calibration"]).items():
            posterior[name] = (*sample, "channel"), values
    for name in {"cmb", "eta"} & draws.keys():
        posterior[name] = (*sample, "field", "mode"), draws[name]
    axes = {"amplitude_acceptance": ("amplitude",), "element_acceptance": ("move",)}
    statistics = {
        name: (sample + axes.get(name, ()), values)
        for name, values in draws.items()
        if name in axes or values.ndim == len(sample)
    }
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": xr.Dataset(statistics, index)}
    )


def start_record(form: MixingForm, bands: Bandpasses, laws: Array) -> StartRecord:
    """For the built-in fit of beta_d, T_d and beta_s to the whole sky."""
    mixing = None
    if len(form.pivots) <= 2:
        seds = form.in_pivot_basis(parametric_seds(bands, laws, form.pivots))
        mixing = [seds[form.free_channels, : len(form.pivots)].tolist()]
    return {"fitter": "built-in", "spectral_parameters": [laws.tolist()], "mixing": mixing}
