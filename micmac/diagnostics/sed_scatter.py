"""The SED scatter in physical terms, and how much r depends on modelling it away."""

import numpy as np

from micmac.arrays import Array
from micmac.diagnostics.summary import describe, describe_each, diagnose
from micmac.inference.cleaning import separation_by_multipole
from micmac.model.posterior import Posterior
from micmac.model.problem import Problem
from micmac.records import ScatterRecord
from micmac.sky.cmb import multipole_ranges
from micmac.sky.scatter import SedScatter, field_names

LEANING = 3.0  # sd of r: above this, an error of a sixth in the subtraction moves r by half an sd
IMPLAUSIBLE_RMS = 0.2  # of a spectral index: four times that of d1s1
_MOST_DRAWS = 200  # that the derived quantities are worked out for


def index_rms(problem: Problem, scatter: SedScatter, draws: Array) -> dict[str, Array]:
    """Of each foreground's index, weighted by its polarised power; for draws (n, n_parameters)."""
    harmonics = problem.spectrum.harmonics
    lmax = multipole_ranges(harmonics.nside, problem.settings)[0][1]
    weight = harmonics.multiplicity * (harmonics.ells <= lmax) / (4 * np.pi)
    rms = np.sqrt(weight @ scatter.spectra.envelope(draws) ** 2)
    fields = field_names(scatter.moments)
    return {name: rms[:, fields.index(f"{name}_beta")] for name in scatter.moments}


def residual_power(posterior: Posterior, elements: Array) -> tuple[Array, Array]:
    """C_ell of the scatter that stays in the cleaned map, and of that and the noise together."""
    separation, columns = separation_by_multipole(posterior, elements), posterior.scatter_columns()
    leaked = separation.cmb_weights[:, None, : columns.shape[1]] @ columns
    return (leaked**2).sum(axis=(1, 2)), separation.cmb_variance


def as_r(problem: Problem, residual: Array, variance: Array) -> float:
    """The r whose tensor B modes best fit a residual C_ell, beside the map's whole BB spectrum."""
    spectrum = problem.spectrum
    ells = spectrum.harmonics.ells
    lmin, lmax = multipole_ranges(spectrum.harmonics.nside, problem.settings)[0]
    tensor = problem.theory.tensor[1, ells] * problem.transfer[ells] ** 2
    tensor *= (ells >= lmin) & (ells <= lmax)
    weight = spectrum.harmonics.multiplicity * tensor / variance**2
    return float(weight @ residual / (weight @ tensor))


def scatter_record(
    problem: Problem, posterior: Posterior, elements: Array, amplitudes: Array, draws: Array
) -> ScatterRecord:
    """From the scatter's draws (chain, draw, parameter), the mean B and the mean amplitudes."""
    assert posterior.scatter is not None
    scatter, mixed, joined = posterior.scatter, diagnose(draws), np.concatenate(draws)
    few = joined[:: -(-len(joined) // _MOST_DRAWS)]
    powers = np.array([residual_power(posterior.at(one), elements) for one in few])
    ells, cmb = posterior.harmonics.ells, posterior.spectrum.covariance(amplitudes).blocks[:, 1, 1]
    lmin, lmax = multipole_ranges(posterior.harmonics.nside, problem.settings)[0]
    ell, at = np.arange(lmin, lmax + 1), slice(lmin - ells[0], lmax + 1 - ells[0])
    low, middle, high = np.quantile(
        powers[:, 0, at] / problem.transfer[ell] ** 2, [0.16, 0.5, 0.84], axis=0
    ).tolist()
    spectra = {
        "ell": ell.tolist(),
        "q16": low,
        "q50": middle,
        "q84": high,
        "tensor": problem.theory.tensor[1, ell].tolist(),
        "lensing": problem.theory.total(0, problem.settings.residual_lensing)[1, ell].tolist(),
    }
    return {
        "beta_rms": {k: describe(v) for k, v in index_rms(problem, scatter, joined).items()},
        "residual_as_r": describe(np.array([as_r(problem, left, cmb + n) for left, n in powers])),
        "residual_bb": spectra,
        "parameters": describe_each(scatter.names, draws, mixed),
        "ess_min": float(mixed.ess.min()),
        "rhat_max": float(mixed.rhat.max()),
        "fields": field_names(scatter.moments),
        "vectors": scatter.vectors.T.tolist(),
    }


def scatter_warnings(record: ScatterRecord, r: dict[str, float] | None) -> list[str]:
    warnings = [
        f"IMPLAUSIBLE SCATTER: the {name} index has an rms of {rms['q50']:.2g}, at which r can be "
        "biased. It may be absorbing something else: check the units, beams and bandpasses, or add "
        "a foreground."
        for name, rms in record["beta_rms"].items()
        if rms["q16"] > IMPLAUSIBLE_RMS
    ]
    removed = record["residual_as_r"]["mean"]
    if r and removed > LEANING * r["sd"] > 0:  # a chain that never moved has its own warning
        warnings.append(
            f"r LEANS ON THE SCATTER: foregrounds worth r = {removed:.2g}, or "
            f"{removed / r['sd']:.0f} sd, were modelled away, so an error of "
            f"{r['sd'] / removed:.0%} in them moves r by one sd. See whether r holds with "
            "`mask_brightest` or `patches`."
        )
    return warnings
