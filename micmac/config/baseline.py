"""Settings as hashes see them: whatever departs from a baseline that never changes.

So a new default reruns what it affects, and a stored result whose settings are spelt out does not
notice it. Never edit a value here. A new key is added with the value that does what was done
before it existed.
"""

from typing import Any

from pydantic import BaseModel

_SETTINGS: dict[str, Any] = {
    "lmin": 2,
    "lmax": None,
    "marginalise": False,
    "mask_brightest": 0.0,
    "foregrounds": None,
    "pivots": None,
    "fixed": [],
    "known_components": [],
    "sed_prior": None,
    "sed_scatter": False,
    "patches": 0,
    "element_patches": [],
    "patch_significance": 10.0,
    "mixing_from_pixel": None,
    "amplitudes": ["r"],
    "extra_spectra": {},
    "bands": None,
    "residual_lensing": 1.0,
    "r_prior": "positive_definite",
    "r_max": None,
    "fitter": "auto",
    "apodisation": None,
    "angle_prior": 0.0,
    "gain_prior": 0.0,
    "sed_scatter_prior": "log",
}
_CASE = {
    "depth_scale": 1.0,
    "drop": [],
    "sky_fraction": None,
    "fixed_time": False,
    "uneven_noise": False,
    "draw_scatter": False,
    "templates": "pysm",
    "r": 0.0,
    "nside": 64,
    "seed": 0,
    "beam": 0.0,
    "pixel_window": False,
    "all_multipoles": False,
    "map_nside": None,
    "template_nside": None,
    "frame": "G",
    "min_hits": 0.0,
    "ignore": [],
    "method": "pixel",
    "quick": False,
    "angle_errors": 0.0,
    "gain_errors": 0.0,
    "band_shifts": 0.0,
}
BASELINE: dict[str, dict[str, Any]] = {
    "Settings": _SETTINGS,
    "Case": _SETTINGS | _CASE,
    "SamplerSettings": {
        "chains": 2,
        "draws": 1000,
        "until_converged": False,
        "seed": 0,
        "warmup": None,
        "moves": "accelerated",
        "correction": "averaged",
        "eta_draws": 16,
        "tolerance": 0.1,
        "max_solver_steps": 2000,
        "keep": [],
    },
    "Convergence": {"ess": 400, "rhat": 1.01, "element_ess": 100, "element_rhat": 1.05},
    "ElementPatches": {"pivot": None, "frequency": None},
    "AdaptivePatches": {"nside": 8, "count": 48},
    "Names": {"sky": "d0s0", "mask": "full"},
    "Experiment": {"source": "", "beam": [], "bandpass": [], "knee": [], "noise_spectrum": []},
    "Response": {"beam": None, "bandpass": None, "knee": None, "noise_spectrum": None},
    "ForegroundSettings": {"bandpasses": [], "band_shifts": []},
    "FootprintSettings": {"frame": "G"},
    "Sky": {"average": None, "average_nside": 1, "band_limit": True, "seed": 0},
    "Mask": {"builtin": None, "source": None, "download": None, "widen": 0.0, "stand_in": None},
    "MaskFile": {
        "extension": None,
        "column": None,
        "frame": None,
        "ordering": None,
        "threshold": 0.5,
    },
    "Download": {"column": None, "sha256": None},
}
# What a setting of None stands for: the property that works it out, and its baseline.
_IMPLIED = {
    "warmup": ("warmup_iterations", lambda model: 15 if model.moves == "accelerated" else 300),
    "foregrounds": ("n_foregrounds", lambda model: len(model.pivots or (0, 0))),
}


def departures(model: BaseModel) -> dict[str, Any]:
    """The settings that differ from the baseline, as JSON values."""
    baseline = BASELINE.get(type(model).__name__, {})
    found: dict[str, Any] = {}
    for key, plain in model.model_dump(mode="json").items():
        value = getattr(model, key)
        if isinstance(value, BaseModel):
            if inner := departures(value):
                found[key] = inner
        elif value and isinstance(value, tuple) and isinstance(value[0], BaseModel):
            found[key] = [departures(v) if isinstance(v, BaseModel) else v for v in value]
        elif key not in baseline or plain != baseline[key]:
            found[key] = plain
        elif key in _IMPLIED and (implied := getattr(model, _IMPLIED[key][0])) != _IMPLIED[key][1](
            model
        ):
            found[key] = implied
    return found


def whole(model: BaseModel) -> dict[str, Any]:
    """Every setting as a JSON value, but for this model's own that are at the baseline."""
    baseline, values = BASELINE[type(model).__name__], model.model_dump(mode="json")
    return {key: v for key, v in values.items() if key not in baseline or v != baseline[key]}
