"""Keys that are set, but that this method or model has no use for.

They are left in a file whose `method` is switched, so they are warnings and not errors.
"""

from operator import attrgetter

from micmac.config.settings import Settings

_NOT_IN_METHOD = {
    "pixel": [],
    "harmonic": ["sampler.moves", "sampler.correction", "sampler.eta_draws", "sampler.keep"],
    "parametric": ["sed_prior", "sampler.correction", "sampler.eta_draws"],
    "bandpowers": [
        *("parametric_priors", "fitter", "sampler.moves", "sampler.correction", "sampler.keep"),
        *(
            "sampler.eta_draws",
            "sampler.tolerance",
            "sampler.max_solver_steps",
            "patch_significance",
        ),
    ],
}


def _reasons(settings: Settings, method: str, *, stacked: bool) -> dict[str, str]:
    """For each key that would have no effect, why."""
    reasons: dict[str, str] = {}
    if "r" not in settings.amplitudes or settings.bands is not None:
        reasons |= dict.fromkeys(["r_prior", "r_max"], "where r is not sampled")
    if "adaptive" not in [settings.patches, *(rule.patches for rule in settings.element_patches)]:
        reasons["adaptive"] = "without `patches: adaptive`"
    if settings.sampler.correction != "averaged":
        reasons["sampler.eta_draws"] = f"with `correction: {settings.sampler.correction}`"
    if not settings.sed_scatter:
        priors = ["sed_scatter_prior", "sed_scatter_ratio_prior"]
        reasons |= dict.fromkeys(priors, "without `sed_scatter`")
    if stacked:
        reasons["sampler.eta_draws"] = "with beams, 1/f noise or SED scatter"
    return reasons | dict.fromkeys(_NOT_IN_METHOD[method], f"with `method: {method}`")


def unused_keys(settings: Settings, method: str, *, stacked: bool = False) -> list[str]:
    """A warning for each that is not at its default. A stack has fields besides the CMB."""
    defaults = type(settings).model_construct()
    return [
        f"`{key}` has no effect {reason}."
        for key, reason in _reasons(settings, method, stacked=stacked).items()
        if attrgetter(key)(settings) != attrgetter(key)(defaults)
        and settings.is_stated(key.split(".")[0])
    ]
