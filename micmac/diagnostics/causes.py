"""From a measured fit to warnings that name the likely cause.

One cause is a single wrong input. Once the CMB and the strongest foreground directions are taken
out, every eigenvalue of the whitened channel covariance should be one. That needs no mixing matrix,
so it is quick to test many repairs, and it works before sampling.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from micmac.arrays import Array, power_root
from micmac.data.observation import Observation, channel_names
from micmac.data.units import megajansky_to_uk_cmb, rj_to_cmb
from micmac.diagnostics.fit import Fit
from micmac.diagnostics.scales import Culprits, sigma_of
from micmac.inference.patches import splitting_helps
from micmac.likelihood.pixel.posterior import Posterior
from micmac.problem.maps import Problem

SIGNIFICANT = 5.0  # sigma
E_TOLERANCE = 0.1  # the true cosmology may differ from the theory's by this much
FLIPPED = 1.5  # of `Fit.flipped_contrast`: E outshines B on a real sky, so that is under one
_VARYING_SEDS = {  # by whether the scatter is modelled already
    False: "the foreground SEDs vary over the sky; set `sed_scatter: true`, or use more `patches` "
    "or more `foregrounds`",
    True: "the foreground SEDs vary over the sky in ways that `sed_scatter` does not hold; use "
    "`mask_brightest`, more `patches` or more `foregrounds`",
}
_FREE_PARAMETER = 9.0  # chi-square: what fitting one could gain by chance, at three sigma


class Repair(NamedTuple):
    kind: str  # "unit", "flip" or "depth"
    advice: str
    gains: Array  # (2, n_channels): factors on Q and U
    noise: Array  # (n_channels,): factors on the noise rms


def best_repair(observation: Observation, posterior: Posterior) -> Repair | None:
    """None if the channels already agree, or if no single change would do.

    The test needs white noise, so it finds nothing while there are noise fields in the data.
    """
    roots, counts, rms = _regions(observation, posterior)
    if not len(roots) or posterior.is_stacked or observation.wild_pixels:
        return None
    form = posterior.mixing.form
    known = form.known_columns

    def eigenvalues(gains: Array, noise: Array) -> Array:
        scaled = roots * (gains / (rms * noise))[:, :, None]
        rest = null_space((known / (rms * noise)[:, None]).T).T @ np.concatenate(
            scaled.swapaxes(0, 1), axis=-1
        )
        singular = np.linalg.svd(rest, compute_uv=False)[:, len(form.pivots) :]
        return (singular**2 / (counts[:, None] - len(form.pivots))).clip(1e-300)

    def misfit(repair: Repair) -> float:
        values = eigenvalues(repair.gains, repair.noise)
        return float(counts @ (values - 1 - np.log(values)).sum(axis=1))

    unchanged = Repair("", "", np.ones((2, len(rms))), np.ones(len(rms)))
    values = eigenvalues(unchanged.gains, unchanged.noise)
    dof = values.size * (values.shape[1] + 1) / 2
    acceptable = dof + 6 * np.sqrt(2 * dof) + 10
    if misfit(unchanged) < acceptable:
        return None
    level = float(np.sqrt(np.average(values.mean(axis=1), weights=counts)))
    advice = f"the noise is {level:.3g} times what the depths say; check the depths and the unit"
    overall = unchanged._replace(kind="depth", advice=advice, noise=level * unchanged.noise)
    # A channel's wrong unit looks like more noise in it; a depth pays for being free to fit.
    repairs = [overall, *_channel_repairs(observation, unchanged)]
    best = min(repairs, key=lambda r: misfit(r) + _FREE_PARAMETER * (r.kind == "depth"))
    return best if misfit(best) < max(acceptable, 0.05 * misfit(unchanged)) else None


def _regions(observation: Observation, posterior: Posterior) -> tuple[Array, Array, Array]:
    """For each large enough region, the roots of Q's and U's power, and their number of values."""
    cells, region = posterior.cells, posterior.mixing.region
    n_channels = len(observation.frequencies)
    roots, counts = [], []
    for index in np.flatnonzero(np.bincount(region[region >= 0]) >= 4 * n_channels):
        pixels = region == index
        weighted = observation.maps[:, :, pixels] * np.sqrt(cells.hits[pixels])
        roots.append(power_root(weighted.swapaxes(0, 1)))
        counts.append(2 * pixels.sum())
    variance = np.average(1 / cells.inverse_noise, axis=0, weights=cells.n_pixels)
    return np.array(roots), np.array(counts), np.sqrt(variance)


def _channel_repairs(observation: Observation, unchanged: Repair) -> Iterator[Repair]:
    for channel, name in enumerate(channel_names(observation)):
        frequency = observation.frequencies[channel]
        this = np.arange(len(unchanged.noise)) == channel
        factors = {f"by {10.0**power:g}": 10.0**power for power in (-6, -3, 3, 6)}
        factors["from RJ to CMB"] = float(rj_to_cmb(frequency))
        factors["from CMB to RJ"] = 1 / float(rj_to_cmb(frequency))
        factors["from MJy/sr"] = megajansky_to_uk_cmb(frequency)
        for how, factor in factors.items():
            advice = (
                f"the {name} GHz map has the wrong unit (it fits if scaled {how}); set its `unit:`"
            )
            gains = np.where([this, this], factor, 1.0)
            yield unchanged._replace(kind="unit", advice=advice, gains=gains)
        advice = f"U is flipped in the {name} GHz map; set its `convention:` (IAU or COSMO)"
        yield unchanged._replace(
            kind="flip", advice=advice, gains=np.where([0 * this, this], -1, 1)
        )
        for factor in np.geomspace(1 / 3, 3, 44):
            advice = (
                f"the noise at {name} GHz is {factor:.2f} times its depth; check its depth and unit"
            )
            yield unchanged._replace(kind="depth", advice=advice, noise=np.where(this, factor, 1.0))


def fit_warnings(
    fit: Fit, problem: Problem, posterior: Posterior, repair: Repair | None, known_cause: str = ""
) -> list[str]:
    """Nothing for a model that fits. Misfit among the channels hides the later checks."""
    if fit.flipped_contrast > FLIPPED:
        return [
            "POOR FIT: the cleaned map has as much B as E power, and would not with U negated. "
            "Likely cause: U is flipped; set `convention:` (IAU or COSMO)."
        ]
    worst = max(fit.regions, key=lambda chi2: chi2.sigma)
    deviations = [abs(fit.overall.sigma), worst.sigma, *(abs(c.sigma) for c in fit.channels)]
    if max(*deviations, fit.scales.worst_sigma, fit.scales.beam().sigma) > SIGNIFICANT:
        cause = _cause(fit, problem, posterior, repair, known_cause)
        return [
            f"POOR FIT: chi2/dof is {fit.overall.reduced:.3g} ({fit.overall.sigma:+.0f} sigma), "
            f"and {worst.reduced:.3g} in the worst patch{_worst_scale(fit, problem)}. "
            f"Likely cause: {cause}."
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


def _worst_scale(fit: Fit, problem: Problem) -> str:
    scales = fit.scales
    if scales.colour().sigma < SIGNIFICANT:
        return ""
    sigma = np.abs(sigma_of(scales.power, scales.dof))
    channel, band = np.unravel_index(sigma.argmax(), sigma.shape)
    return (
        f"; at {channel_names(problem.observation)[channel]} GHz it is "
        f"{scales.power[channel, band]:.3g} from ell = {scales.firsts[band]}"
    )


def _named(culprits: Culprits, problem: Problem) -> str:
    names = [channel_names(problem.observation)[channel] for channel in culprits.channels]
    return f"the {' or '.join(names)} GHz channel" if names else "more than one channel"


def _cause(
    fit: Fit, problem: Problem, posterior: Posterior, repair: Repair | None, known: str
) -> str:
    if problem.observation.wild_pixels:
        return problem.observation.wild_pixels
    if repair and repair.kind != "depth":
        return repair.advice
    if (beam := fit.scales.beam()).sigma > SIGNIFICANT:
        return (
            f"the `beam:` of {_named(beam, problem)} is wrong or missing, since the residuals are "
            "the sky itself times a function of ell"
        )
    if known:
        return known
    if (colour := fit.scales.colour()).sigma > SIGNIFICANT:
        if fit.scales.follows_foregrounds():
            return _VARYING_SEDS[bool(problem.settings.sed_scatter)]
        return (
            f"the noise of {_named(colour, problem)} has another spectrum than the model's; set "
            "its `knee:`, `noise_spectrum:` or `splits:`, and give maps that were not smoothed"
        )
    error = np.sqrt(2 / fit.bright.dof + 2 / fit.faint.dof)
    follows_brightness = fit.bright.reduced / fit.faint.reduced > 1 + 4 * error
    if follows_brightness or splitting_helps(problem, posterior.mixing.region):
        return _VARYING_SEDS[bool(problem.settings.sed_scatter)]
    if repair:
        return repair.advice
    if fit.overall.reduced < 1:
        return "the depths or variances overstate the noise, or the maps were smoothed"
    return "wrong depths or hits, too few `patches`, no `sed_scatter`, or a missing foreground"
