"""Stages of a named run. Its simulation is written as FITS, and read back like a user's maps."""

import logging
import os
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import yaml
from threadpoolctl import threadpool_limits

import micmac
from micmac.config.case import Scenario
from micmac.diagnostics.residuals import b_modes, power, residual_maps
from micmac.io.analysis import load_problem
from micmac.io.fits import write_healpix
from micmac.io.ledger import replacing
from micmac.io.storage import locked, write_bytes, write_json
from micmac.io.text import locate
from micmac.io.theory_files import write_theory
from micmac.jobs.shared import load_truth
from micmac.model.spectra import multipole_ranges
from micmac.pipeline.checkpoints import Checkpoints
from micmac.pipeline.report import report
from micmac.pipeline.result import STOKES, load_result, save_result
from micmac.pipeline.run import analyse
from micmac.pipeline.sampling import starting_point
from micmac.provenance import maker
from micmac.simulation.observe import kept_channels, observe

log = logging.getLogger("micmac")


def simulate_maps(
    spectra: Path, foregrounds: Path, footprint: Path, maps: Path, scenario: dict[str, Any]
) -> None:
    """Write the maps, their mask and spectra, and an analysis.yaml that `micmac run` accepts."""
    with replacing(maps, adopting=True) as new:
        _write_simulation(Scenario(**scenario), spectra, foregrounds, footprint, new, maps)


def _write_simulation(
    resolved: Scenario, spectra: Path, foregrounds: Path, footprint: Path, maps: Path, home: Path
) -> None:
    case, hits = resolved.case, hp.read_map(footprint)
    theory, truth = load_truth(resolved, spectra, foregrounds)
    observation = observe(resolved, truth, hits)
    entries = []
    for channel, name, values in zip(
        kept_channels(resolved), observation.channel_names, observation.maps, strict=True
    ):
        file = f"map_{name.replace('#', '_')}GHz.fits"
        write_healpix(maps / file, values, STOKES, "uK_CMB", observation.labels, "G")
        depth = case.depth_scale * resolved.experiment.depths[channel]
        entries.append(
            {"frequency": resolved.experiment.frequencies[channel], "file": file, "depth": depth}
        )
    key = "hits" if case.uneven_noise else "mask"
    coverage = hits if case.uneven_noise else observation.observed.astype(float)
    write_healpix(maps / f"{key}.fits", coverage[None], [key.upper()], "", observation.labels, "G")
    write_theory(maps / "spectra.txt", theory)

    settings = case.settings.model_dump(mode="json", exclude_defaults=True)
    moved = {
        name: os.path.relpath(locate(name), home)
        for name in (*case.label_files, *case.extra_spectra.values())
    }
    analysis = {
        "maps": entries,
        key: f"{key}.fits",
        "spectra": "spectra.txt",
        "labels": observation.labels,
    }
    analysis |= {"beam": case.beam, "pixel_window": case.pixel_window} | _renamed(settings, moved)
    write_bytes(
        maps / "analysis.yaml",
        yaml.safe_dump(analysis, sort_keys=False, default_flow_style=None).encode(),
    )


def _renamed(value: Any, files: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {
            key: item if key == "amplitudes" else _renamed(item, files)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_renamed(item, files) for item in value]
    return files.get(value, value)


def initialise_run(maps: Path, start: Path) -> None:
    problem, _ = load_problem(maps / "analysis.yaml")
    with locked(start.parent), threadpool_limits(1):
        found = starting_point(problem, Checkpoints.of(problem, start.parent))
    kept = {
        key: value for key, value in vars(found).items() if not key.startswith(("label", "map"))
    }
    write_json(start, kept | {"labels": problem.observation.labels} | maker())


def infer_posterior(maps: Path, summary: Path, method: str, threads: int) -> None:
    problem, record = load_problem(maps / "analysis.yaml")
    with locked(summary.parent):
        result, _ = analyse(problem, method, record, maps.parent, threads)
        save_result(result, summary.parent, adopting=True)
    log.info(report(result.summary))


def compare_with_truth(
    spectra: Path,
    foregrounds: Path,
    maps: Path,
    summary: Path,
    truth: Path,
    scenario: dict[str, Any],
) -> None:
    """The residual spectra at the mean B, and the true r and B beside them."""
    resolved = Scenario(**scenario)
    theory, sky = load_truth(resolved, spectra, foregrounds)
    problem, _ = load_problem(maps / "analysis.yaml")
    posterior = starting_point(problem, Checkpoints.of(problem, maps.parent)).posterior(problem)
    elements = load_result(summary.parent).posterior["mixing"].mean(["chain", "draw"]).values
    residuals = residual_maps(posterior, posterior.clean(elements), sky.foregrounds, sky.cmb)

    observed, form = problem.observation.observed, problem.form
    lmin, lmax = multipole_ranges(resolved.case.nside, problem.settings)[0]
    values = sky.foregrounds[..., observed].reshape(len(sky.foregrounds), -1).T
    seds = np.linalg.lstsq(values[:, [*form.pivots, *form.known_pivots]], values)[0].T
    shown = np.s_[lmin : lmax + 1]
    scalar = theory.total(0, resolved.case.residual_lensing)
    write_json(
        truth,
        {
            "labels": problem.observation.labels,
            "r": sky.r,
            "elements": seds[form.rows, form.columns - 1],  # of one B for the whole sky
            "ell": np.arange(lmax + 1)[shown],
            "lensing": scalar[1, shown],
            "primordial": theory.tensor[1, shown],
            "ee": theory.total(sky.r)[0, shown],
        }
        | {
            name: power(b_modes(m, observed, lmax))[lmin - 2 :]
            for name, m in vars(residuals).items()
        },
    )


def analyse_maps(analysis: str, summary: Path, threads: int) -> None:
    """A user's own maps. Snakemake has decided that the old result is out of date."""
    result = micmac.run(analysis, summary.parent, cores=threads, overwrite=True)
    log.info(report(result.summary))
