"""`micmac run`, as a function."""

import logging
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from micmac.config.project import PlotStyle
from micmac.diagnostics.outcome import Outcome
from micmac.errors import InputError
from micmac.io.analysis import load_problem
from micmac.io.ledger import clear, require_free
from micmac.io.storage import DamagedFileError, locked, read_json
from micmac.io.text import locate
from micmac.model.problem import Problem
from micmac.pipeline.assemble import assemble
from micmac.pipeline.checkpoints import fingerprints
from micmac.pipeline.methods import Inferred, infer
from micmac.pipeline.result import FILES, PLOTS, SUMMARY, Result, adopt_unlisted_result, save_result
from micmac.provenance import REVISIONS, UNRECORDED, package_version

log = logging.getLogger("micmac")


def analyse(
    problem: Problem,
    method: str,
    record: dict[str, Any],
    checkpoints: Path | None,
    cores: int | None,
) -> tuple[Result, Inferred]:
    """BLAS gets one thread, so that the draws do not depend on the machine's cores."""
    with threadpool_limits(1):
        start, inferred = infer(problem, method, checkpoints, cores)
        return assemble(problem, method, start, inferred, record), inferred


def run(
    analysis: str | Path,
    out: str | Path,
    *,
    cores: int | None = None,
    overwrite: bool = False,
    plots: bool = True,
) -> Result:
    """Analyse the maps that an analysis.yaml names, and write the result into the folder `out`.

    An interrupted run resumes, and a run with more draws extends the chains. A finished result
    that is longer, or from other inputs, is replaced only with `overwrite`; a file that micmac did
    not write, never. `cores` is the most processes to use.
    Raises InputError for bad input, and MicmacError for any other failure with a known cause.
    """
    out = locate(out)
    problem, record = load_problem(locate(analysis))
    for note in problem.notes:
        log.info(note)
    with locked(out):
        _require_room(problem, out, plots=plots)
        stored = _stored_summary(out)
        kept = None if overwrite else stored
        sampler = problem.settings.sampler
        _require_no_loss(kept, problem, out, sampler.chains, sampler.draws)
        result, _ = analyse(problem, "pixel", record, out, cores)
        _require_no_loss(kept, problem, out, sampler.chains, result.summary["sampler"]["draws"])
        same = stored and all(stored[k] == result.summary[k] for k in ("fingerprint", "sampler"))
        if not same and (out / "plots").is_dir():
            clear(out / "plots")
        save_result(result, out)
        if plots:
            from micmac.plots.figures import plot_run  # matplotlib is slow to import

            outcome = Outcome("", result.summary, result.posterior, result.maps, {})
            plot_run(outcome, out / "plots", PlotStyle())
    return result


def _require_room(problem: Problem, out: Path, *, plots: bool) -> None:
    """Find any file of the user's that is in the way now, and not after the sampling."""
    adopt_unlisted_result(out)
    require_free(out, FILES)
    patched = problem.settings.patches or problem.settings.element_patches
    if plots:
        names = PLOTS if patched else PLOTS[:-1]
        require_free(out / "plots", [f"{name}.{form}" for name in names for form in ("png", "pdf")])


def _stored_summary(out: Path) -> dict[str, Any] | None:
    try:
        return read_json(out / SUMMARY) if (out / SUMMARY).exists() else None
    except DamagedFileError:
        return None


def _require_no_loss(
    stored: dict[str, Any] | None, problem: Problem, out: Path, chains: int, draws: int
) -> None:
    """A finished result may be replaced only by one that holds all its draws."""
    if stored is None:
        return
    had = stored["sampler"]
    if stored.get("revisions", UNRECORDED["revisions"])["inference"] != REVISIONS["inference"]:
        reason = "from another revision of the sampler, whose draws cannot be extended"
    elif stored["fingerprint"] not in fingerprints(problem):
        reason = "from other inputs or settings"
        if (camb := stored["versions"].get("camb")) != package_version("camb"):
            reason += f", or from the spectra of CAMB {camb}"
    elif chains < had["chains"] or draws < had["draws"]:
        reason = f"of {had['chains']} x {had['draws']} draws, and this has {chains} x {draws}"
    else:
        return
    raise InputError(
        f"{out} holds a finished result {reason}; "
        "choose another folder, or replace it with --overwrite"
    )
