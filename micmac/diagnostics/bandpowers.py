"""How well the model fits the bandpowers, and the records that their plots are drawn from."""

import numpy as np
from scipy import stats

from micmac.arrays import Array
from micmac.data.cmb_bandpowers import CmbBandpowers
from micmac.data.windows import FIELDS
from micmac.likelihood.bandpower.cleaned import cleaned_action
from micmac.likelihood.bandpower.forms import Form, Wishart, residual_chi2, residual_spread
from micmac.problem.bandpowers import BandpowerProblem
from micmac.records import BandpowerFitRecord, CmbBandpowerRecord, CrossSpectraRecord

LEAST_PTE = 1e-3  # so one good fit in a thousand is called poor
_EXPORT_TOLERANCE = 0.3  # sd of r, in its mean or in its sd
_GRID = np.linspace(-8, 12, 801)  # sd of r, about its mean


def chi2_moments(form: Form, coupling: Array | None) -> tuple[float, float]:
    """The mean of a sum of squares, and then its variance, over a chi-squared's.

    Few modes widen it. A mask that couples the bins lowers it, and widens it too.
    """
    spread = residual_spread(form)
    if coupling is None:
        return 1.0, spread
    level = float(np.diag(coupling).mean())
    return level, spread * float((coupling**2).sum(axis=1).mean()) / level**2


def fit_record(
    form: Form,
    model: Array,
    n_fitted: float,
    coupling: Array | None = None,
    squares: float | None = None,
) -> BandpowerFitRecord:
    """`chi2` is -2 ln L where that is a sum of squares, as other programs quote it.

    With few modes it runs high by an amount that a release does not tell, so the probability to
    exceed is that of the residuals' own sum of squares. That is `squares`, if more was fitted
    than `model` holds.
    """
    level, spread = chi2_moments(form, coupling)
    squares = (squares or residual_chi2(form, model)) / level
    chi2 = squares if isinstance(form, Wishart) else float(form.action(model))
    dof = max(len(model) * len(form.errors.spectra) - n_fitted, 1.0)
    pte = float(stats.chi2.sf(squares / spread, dof / spread))
    return {
        "good": pte > LEAST_PTE,
        "chi2": chi2,
        "dof": dof,
        "chi2_per_dof": chi2 / dof,
        "residual_chi2": squares,
        "pte": pte,
    }


def misfit_of(fit: BandpowerFitRecord, spectra: CrossSpectraRecord) -> str:
    """What does not fit, in words; empty if the fit is good."""
    if fit["good"]:
        return ""
    misfit = (np.subtract(spectra["measured"], spectra["model"]) / spectra["sd"]) ** 2
    worst = " x ".join(spectra["maps"][i] for i in spectra["pairs"][misfit.sum(axis=1).argmax()])
    return (
        f"chi2 is {fit['chi2']:.0f} for {fit['dof']:.0f} degrees of freedom, and the worst "
        f"spectrum is {worst}"
    )


def cmb_record(
    problem: BandpowerProblem, cmb: CmbBandpowers, amplitudes: Array
) -> CmbBandpowerRecord:
    """Beside the theory, for draws of the amplitudes (n_draws, n_amplitudes)."""

    def binned(spectra: Array) -> Array:
        return cmb.of_theory(np.pad(spectra.T, [(0, 0), (cmb.ells[0], 0)]))

    mean, names = amplitudes.mean(axis=0), problem.cmb.names
    fit = binned(problem.cmb.spectra(mean))
    record: CmbBandpowerRecord = {
        "spectrum": [2 * FIELDS[field] for field in cmb.field],
        "ell": cmb.ell.tolist(),
        "mean": cmb.power.tolist(),
        "sd": np.sqrt(np.diag(cmb.covariance)).tolist(),
        "fit": fit.tolist(),
        "lensing": binned(problem.fiducial).tolist(),
        "tensor": binned(problem.theory.tensor.T[cmb.ells]).tolist(),
        "r": None,
    }
    if names == ("r",):
        r = mean + _GRID * amplitudes.std()
        r = r[(r >= amplitudes.min()) & (r <= problem.cmb.upper)]
        action = cleaned_action(cmb, fit + np.outer(r - mean, record["tensor"]))
        density = np.exp((action.min() - action) / 2)
        centre = float(np.average(r, weights=density))
        sd = float(np.sqrt(np.average((r - centre) ** 2, weights=density)))
        limit = float(np.interp(0.95, (np.cumsum(density) - density / 2) / density.sum(), r))
        record["r"] = {"mean": centre, "sd": sd, "q95": limit}
    return record


def export_notes(record: CmbBandpowerRecord, r: dict[str, float] | None) -> list[str]:
    """The cleaned bandpowers take the model as linear, which loose SEDs or scatter are not."""
    own = record["r"]
    if not (own and r) or all(
        abs(own[k] - r[k]) < _EXPORT_TOLERANCE * r["sd"] for k in ("mean", "sd")
    ):
        return []
    return [
        f"The cleaned CMB bandpowers are a rough summary here: they give r = {own['mean']:.3g} +/- "
        f"{own['sd']:.2g}. Quote the r of the chains, and not one from the SACC file or Cobaya."
    ]
