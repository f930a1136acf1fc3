"""The job of a sweep or ensemble: simulate and analyse some seeds of one point."""

import json
import logging
import shutil
import time
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.config.case import Scenario
from micmac.diagnostics.residuals import b_modes, power, residual_maps
from micmac.io.analysis import with_extra_spectra
from micmac.io.maps import Grid, read_labels
from micmac.io.storage import DamagedFileError, digest, locked, read_arrays, write_arrays
from micmac.jobs.shared import load_truth
from micmac.jobs.staleness import fitter_version
from micmac.model.brightness import without_brightest
from micmac.model.problem import Problem
from micmac.model.spectra import multipole_ranges
from micmac.pipeline.checkpoints import fingerprint
from micmac.pipeline.run import analyse
from micmac.provenance import revised
from micmac.simulation.observe import Truth, observe

log = logging.getLogger("micmac")


def evaluate_point(
    spectra: Path,
    foregrounds: Path,
    footprint: Path,
    batch: Path,
    scenario: dict[str, Any],
    first: str,
    last: str,
) -> None:
    """A cancelled job keeps its finished realisations, and the checkpoints of the one under way."""
    outcomes = []
    for seed in range(int(first), int(last) + 1):
        seeded = Scenario(**scenario | {"case": scenario["case"] | {"seed": seed}})
        problem, truth = simulate_problem(seeded, spectra, foregrounds, hp.read_map(footprint))
        folder = batch.parent / f"seed_{seed}"
        saved = folder / f"{_name(problem, seeded.case.method)}.npz"
        with locked(folder, wait=True):  # another survey's job may share this seed
            try:
                outcomes.append(read_arrays(saved))
            except (FileNotFoundError, DamagedFileError):
                write_arrays(saved, realisation(problem, truth, seeded, folder))
                shutil.rmtree(folder / "checkpoints")
                outcomes.append(read_arrays(saved))
    write_arrays(
        batch, {key: np.array([outcome[key] for outcome in outcomes]) for key in outcomes[0]}
    )


def _name(problem: Problem, method: str) -> str:
    """The fingerprint, and whatever else decides a row: the summary's revision and the fitter."""
    rest = revised("summary") | fitter_version(method)
    return fingerprint(problem) + (f"-{digest(rest)}" if rest else "")


def simulate_problem(
    scenario: Scenario, spectra: Path, foregrounds: Path, hits: Array
) -> tuple[Problem, Truth]:
    case = scenario.case
    theory, truth = load_truth(scenario, spectra, foregrounds)
    labels = {name: read_labels(name, Grid(Path(), case.nside, "G")) for name in case.label_files}
    for values in labels.values():
        hits = hits * (values >= 0)
    theory = with_extra_spectra(theory, case, case.nside, Path())
    observation = without_brightest(observe(scenario, truth, hits), case.mask_brightest)
    return Problem(observation, theory, case.settings, labels), truth


def realisation(
    problem: Problem, truth: Truth, scenario: Scenario, folder: Path | None
) -> dict[str, Any]:
    """A row of the survey's table, and the B modes of the residuals."""
    started, case, observed = time.perf_counter(), scenario.case, problem.observation.observed
    result, inferred = analyse(problem, case.method, {}, folder, cores=1)
    summary, posterior = result.summary, inferred.posterior
    row: dict[str, Any] = {"seed": case.seed, "r_true": truth.r}
    for name, described in summary.get("amplitudes", {}).items():
        row |= {f"{name}_{key}": value for key, value in described.items()}
    if summary["r"]:
        r = result.posterior["r"].values
        row["rank"] = (np.sum(r < truth.r) + 0.5) / (r.size + 1)
    row |= {
        "converged": summary["converged"],
        "element_ess": summary["mixing"]["ess_min"],
        "element_rhat": summary["mixing"]["rhat_max"],
        "n_patches": int(np.bincount(posterior.mixing.slot_of_element).max(initial=1)),
        "chi2_per_dof": summary["fit"]["chi2_per_dof"],
        "good_fit": summary["fit"]["good"],
        "cmb_noise_uk_arcmin": summary["cmb_noise_uk_arcmin"],
        "warnings": " ".join(summary["warnings"]),
        "fitter": inferred.details.get("fitter"),
        "templates": summary["labels"]["templates"],
        "seconds": time.perf_counter() - started,
    }
    residuals = residual_maps(
        posterior, posterior.clean(inferred.elements), truth.foregrounds, truth.cmb
    )
    lmax = multipole_ranges(case.nside, case)[0][1]
    return {
        "row": json.dumps(row),
        "foreground": b_modes(residuals.foreground, observed, lmax).astype(np.float32),
        "total": power(b_modes(residuals.total, observed, lmax)),
    }
