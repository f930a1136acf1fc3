"""`micmac run`, as a function."""

import logging
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from micmac.analysis.outcome import Outcome
from micmac.config.project import PlotStyle
from micmac.errors import InputError
from micmac.io.analysis import load_problem
from micmac.io.paths import locate
from micmac.io.storage import locked, read_json
from micmac.model.problem import Problem
from micmac.pipeline.assemble import assemble
from micmac.pipeline.checkpoints import fingerprint
from micmac.pipeline.methods import Inferred, infer
from micmac.pipeline.result import SUMMARY, Result, save_result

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
    from other inputs is replaced only with `overwrite`. `cores` is the most processes to use.
    Raises InputError for bad input, and MicmacError for any other failure with a known cause.
    """
    out = locate(out)
    problem, record = load_problem(locate(analysis))
    for note in problem.notes:
        log.info(note)
    with locked(out):
        finished = (out / SUMMARY).exists() and not overwrite
        if finished and read_json(out / SUMMARY).get("fingerprint") != fingerprint(problem):
            raise InputError(
                f"{out} holds a finished result from other inputs or settings; "
                "choose another folder, or replace it with --overwrite"
            )
        result, _ = analyse(problem, "pixel", record, out, cores)
        save_result(result, out)
        if plots:
            from micmac.plots.run import plot_run  # matplotlib is slow to import

            outcome = Outcome("", result.summary, result.posterior, result.maps, {})
            plot_run(outcome, out / "plots", PlotStyle())
    return result
