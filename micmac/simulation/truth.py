"""A result beside its simulation's truth: what cleaning left in the CMB map."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import healpy as hp
import numpy as np
import pandas as pd

from micmac.arrays import Array
from micmac.config.settings import Settings
from micmac.data.channels import NativeMap, sky_modes
from micmac.data.observation import Preparation, at_nside, changed, with_channels, within
from micmac.errors import InputError
from micmac.io.storage import read_json, write_csv, write_json
from micmac.likelihood.pixel.cells import group_into_cells
from micmac.likelihood.pixel.cleaning import less_fitted_fields
from micmac.likelihood.pixel.posterior import Posterior
from micmac.problem.maps import Problem
from micmac.records import Summary
from micmac.simulation.simulate import Simulation, sharpest_transfer
from micmac.sky.mixing import Mixing
from micmac.sky.scatter import SedScatter
from micmac.sphere.regrid import average_stokes
from micmac.sphere.transforms import Harmonics

_RESIDUAL_COLUMNS = ("ell", "total", "foreground", "lensing", "primordial")


class Residuals(NamedTuple):
    """Q/U maps (2, npix) in uK, zero where unobserved."""

    foreground: Array  # the paper's r_f: the noiseless foregrounds through the cleaning weights
    total: Array  # the cleaned map minus the true CMB


class Truth(NamedTuple):
    """The input values, and spectra as C_ell in uK^2 at each `ell`."""

    r: float
    elements: Array  # of the one B that fits the whole sky best
    ell: Array
    lensing: Array
    primordial: Array  # at r = 1
    ee: Array
    foreground: Array  # BB of the residuals
    total: Array


class _Analysed(NamedTuple):
    """A simulation at the channels, pixels and depths that a result used."""

    problem: Problem
    cmb: Array
    foregrounds: Array


def _as_analysed(summary: Summary, maps: Mapping[str, Array], simulation: Simulation) -> _Analysed:
    if not isinstance(simulation, Simulation):
        raise InputError(
            f"the truth is what micmac.simulate returns, not a {type(simulation).__name__}"
        )
    observed, observation = np.isfinite(maps["cmb"][0]), simulation.observation
    nside, records = hp.npix2nside(observed.size), summary.get("channels")
    chosen = list(range(len(observation.frequencies)))
    if records:
        chosen = [
            i for i in chosen if observation.frequencies[i] in [c["frequency"] for c in records]
        ]
    observation = at_nside(with_channels(observation, chosen), min(nside, observation.nside))
    if (
        len(chosen) != len(summary["fit"]["channels"])
        or observation.nside != nside
        or np.any(observed & ~observation.mask)
    ):
        raise InputError("this result has channels or pixels that the simulation does not")
    observation = within(observation, observed)
    if records:
        scale = np.array([channel["depth"] for channel in records]) / observation.depths
        observation = changed(observation, variance=observation.variance * scale[:, None] ** 2)
    settings = Settings(
        **{k: v for k, v in summary["config"].items() if k in Settings.model_fields}
    )
    truths = [simulation.cmb, *simulation.foregrounds[chosen]]
    if "preparation" in summary:
        stored = {
            k: np.array(v) if isinstance(v, list) else v for k, v in summary["preparation"].items()
        }
        preparation = Preparation(**stored)  # type: ignore[arg-type]
        variance = observation.variance * preparation.white[:, None]
        observation = changed(observation, variance=variance, preparation=preparation)
        truths = [_filtered(maps, simulation, preparation.transfer, nside) for maps in truths]
    cmb, *foregrounds = (average_stokes(maps, nside) for maps in truths)
    problem = Problem(observation, simulation.theory, settings, {})
    return _Analysed(problem, cmb, np.array(foregrounds))


def _filtered(maps: Array, simulation: Simulation, transfer: Array, nside: int) -> Array:
    """A true map at the analysis's nside and transfer function."""
    harmonics = Harmonics(nside, 2, len(transfer) - 1)
    gain = transfer / sharpest_transfer(simulation.observation, harmonics.lmax).clip(1e-12)
    if nside == simulation.observation.nside and np.allclose(gain[2:], 1):
        return maps
    modes = sky_modes(NativeMap(maps, np.ones(maps.shape[1])), nside).coefficients[
        :, : harmonics.n_modes
    ]
    return harmonics.synthesis(modes * harmonics.per_mode(gain))


def _mean_scatter(summary: Summary, problem: Problem) -> SedScatter | None:
    if not (record := summary.get("sed_scatter")):
        return None
    mean = np.array([described["mean"] for described in record["parameters"].values()])
    return problem.scatter(record["fields"], np.transpose(record["vectors"]), mean)


def _residuals(summary: Summary, maps: Mapping[str, Array], analysed: _Analysed) -> Residuals:
    """The cleaning weights are those of the mean B, and of any mean scatter."""
    observed, form = analysed.problem.observation.mask, analysed.problem.form
    mean = np.array(summary["mixing"]["mean"])
    matrices = np.tile(form.constant, (len(mean), 1, 1))
    matrices[:, form.free_channels, 1 : 1 + len(form.pivots)] = mean
    region = np.nan_to_num(maps["regions"][0], nan=-1).astype(int)
    # The weights do not depend on the CMB's spectrum, so its settings are left out.
    keys = {key: getattr(analysed.problem.settings, key) for key in ("lmin", "lmax", "marginalise")}
    observation = changed(analysed.problem.observation, maps=analysed.foregrounds * observed)
    problem = replace(analysed.problem, observation=observation, settings=Settings(**keys))
    mixing = Mixing(form.held, region, np.zeros((len(mean), 0), int), matrices)
    cells, scatter = group_into_cells(observation, region), _mean_scatter(summary, problem)
    posterior = Posterior(cells, mixing, problem.spectrum, problem.excess, scatter)
    leaked = (
        less_fitted_fields(posterior, np.zeros(0), problem.settings.sampler).clean(np.zeros(0)).cmb
    )
    return Residuals(leaked, np.where(observed, maps["cmb"] - analysed.cmb, 0.0))


def residual_maps(summary: Summary, maps: Mapping[str, Array], simulation: Simulation) -> Residuals:
    return _residuals(summary, maps, _as_analysed(summary, maps, simulation))


def _require_same_cmb(cleaned: Array, true: Array) -> None:
    """Whatever else a cleaned map holds, it holds the true CMB once."""
    share = np.vdot(cleaned, true) / np.vdot(true, true)
    error = (cleaned - share * true).std() / np.linalg.norm(true)
    if share + 5 * error < 0.5:
        raise InputError("this result is not from that simulation's maps: their CMB is another")


def compare(summary: Summary, maps: Mapping[str, Array], simulation: Simulation) -> Truth:
    analysed = _as_analysed(summary, maps, simulation)
    observed, form, theory = (
        analysed.problem.observation.mask,
        analysed.problem.form,
        simulation.theory,
    )
    _require_same_cmb(maps["cmb"][:, observed], analysed.cmb[:, observed])
    values = analysed.foregrounds[..., observed].reshape(len(analysed.foregrounds), -1).T
    seds = np.linalg.lstsq(values[:, [*form.pivots, *form.known_pivots]], values)[0].T
    lmin, lmax = summary["config"]["lmin"], summary["config"]["lmax"]
    ell = np.arange(lmin, lmax + 1)
    return Truth(
        simulation.r,
        seds[form.rows, form.columns - 1],
        ell,
        theory.total(0, simulation.case.residual_lensing)[1, ell],
        theory.tensor[1, ell],
        theory.total(simulation.r)[0, ell],
        *(
            power(b_modes(m, observed, lmax))[lmin - 2 :]
            for m in _residuals(summary, maps, analysed)
        ),
    )


def known(truth: Truth | None) -> Truth:
    """For what can only be made of a simulated run."""
    if truth is None:
        raise InputError("this needs the result of a simulated run, with its truth")
    return truth


def residual_table(truth: Truth) -> pd.DataFrame:
    return pd.DataFrame({name: getattr(truth, name) for name in _RESIDUAL_COLUMNS})


def write_truth(folder: Path, truth: Truth, labels: dict[str, str]) -> None:
    write_csv(folder / "residuals.csv", residual_table(truth))
    write_json(folder / "truth.json", {"labels": labels} | truth._asdict())


def read_truth(folder: Path) -> Truth:
    values = read_json(folder / "truth.json") | pd.read_csv(folder / "residuals.csv").to_dict(
        "list"
    )
    return Truth(values["r"], *(np.array(values[name]) for name in Truth._fields[1:]))


def b_modes(maps: Array, observed: Array, lmax: int) -> Array:
    """Pseudo B coefficients from ell = 2, scaled for the sky fraction.

    Residuals have about as much E as B power, so the mask's mixing of the two is harmless.
    """
    harmonics = Harmonics(hp.npix2nside(observed.size), 2, lmax)
    return harmonics.analysis(maps * observed, iterations=0)[1] / np.sqrt(observed.mean())


def power(coefficients: Array) -> Array:
    """C_ell from ell = 2, for coefficients (..., n_modes) that start there."""
    harmonics = Harmonics(1, 2, round(np.sqrt(coefficients.shape[-1] + 4)) - 1)
    return harmonics.sum_over_m(coefficients**2) / harmonics.multiplicity


def split_residuals(coefficients: Array) -> tuple[Array, Array]:
    """Systematic and statistical spectra, from foreground residuals (n_realisations, n_modes).

    The systematic part is the power of the mean over realisations, less the share of the spread
    that a finite number leaves in it. The statistical part is the spread about that mean.
    """
    count, mean = len(coefficients), coefficients.mean(axis=0)
    statistical = power(coefficients - mean).sum(axis=0) / max(count - 1, 1)
    return power(mean) - statistical / count, statistical
