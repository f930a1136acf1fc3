"""From a measured fit to warnings that name the likely cause."""

import numpy as np

from micmac.analysis.fit import Fit
from micmac.analysis.repairs import best_repair
from micmac.inference.splitting import splitting_helps
from micmac.model.posterior import Posterior
from micmac.model.problem import Problem

SIGNIFICANT = 5.0  # sigma
E_TOLERANCE = 0.1  # the true cosmology may differ from the theory's by this much
FLIPPED = 1.5


def fit_warnings(fit: Fit, problem: Problem, posterior: Posterior) -> list[str]:
    """Nothing for a model that fits. Misfit among the channels hides the later checks."""
    if fit.flipped_contrast > FLIPPED:
        return [
            "POOR FIT: the cleaned map has as much B as E power, and would not with U negated. "
            "Likely cause: U is flipped; set `convention:` (IAU or COSMO)."
        ]
    worst = max(fit.regions, key=lambda chi2: chi2.sigma)
    deviations = [abs(fit.overall.sigma), worst.sigma, *(abs(c.sigma) for c in fit.channels)]
    if max(deviations) > SIGNIFICANT:
        cause = _cause(fit, problem, posterior)
        return [
            f"POOR FIT: chi2/dof is {fit.overall.reduced:.3g} ({fit.overall.sigma:+.0f} sigma), "
            f"and {worst.reduced:.3g} in the worst patch. Likely cause: {cause}."
        ]
    warnings = []
    if fit.cmb.sigma > SIGNIFICANT:
        warnings.append(
            f"POOR FIT: the cleaned map holds more than the CMB model and noise (chi2/dof "
            f"{fit.cmb.reduced:.3g}). Likely cause: power above lmax or below lmin; set "
            "`marginalise: true` with `beam:` and `pixel_window:`, or widen the range."
        )
    e_modes_differ = abs(fit.e_sigma) > SIGNIFICANT and abs(fit.e_amplitude - 1) > E_TOLERANCE
    if e_modes_differ and not problem.settings.bands:
        warnings.append(
            f"POOR FIT: the cleaned E modes have {fit.e_amplitude:.2f} times the model's power. "
            "Likely cause: a wrong `beam:`, `pixel_window:`, unit or spectra."
        )
    return warnings


def _cause(fit: Fit, problem: Problem, posterior: Posterior) -> str:
    repair = best_repair(problem.observation, posterior)
    if repair and repair.kind != "depth":
        return repair.advice
    error = np.sqrt(2 / fit.bright.dof + 2 / fit.faint.dof)
    follows_brightness = fit.bright.reduced / fit.faint.reduced > 1 + 4 * error
    if follows_brightness or splitting_helps(problem, posterior.mixing.region):
        return "the foreground SEDs vary over the sky; use more `patches` or more `foregrounds`"
    if repair:
        return repair.advice
    if fit.overall.reduced < 1:
        return "the depths or variances overstate the noise, or the maps were smoothed"
    return "wrong depths or hits, too few `patches`, or a missing foreground"
