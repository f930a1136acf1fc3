"""Calling the function that a rule is named after, with the rule's files and settings."""

import inspect
import logging
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from micmac.errors import MicmacError

# Only the module that is needed gets imported, since a job is a new process.
STAGES = {
    "shared": ("compute_spectra", "simulate_foregrounds", "download_mask", "build_footprint"),
    "runs": (
        "simulate_maps",
        "initialise_run",
        "infer_posterior",
        "compare_with_truth",
        "analyse_maps",
    ),
    "points": ("evaluate_point",),
    "surveys": ("tabulate_survey",),
    "figures": ("plot_posterior", "plot_figure", "plot_survey_tables", "validate_claims"),
}


def run_rule(job: Any) -> None:
    """Each argument is taken by name from the job's files, params, wildcards or threads.

    `download` comes from the config and is not a param, since changing it should rerun nothing.
    """
    module = next(module for module, rules in STAGES.items() if job.rule in rules)
    stage = getattr(import_module(f"micmac.jobs.{module}"), job.rule)
    offered = {
        "threads": job.threads,
        "download": job.config["download"],
        **job.wildcards,
        **job.params,
    }
    for name, files in (*job.input.items(), *job.output.items()):
        offered[name] = Path(files) if isinstance(files, str) else [Path(file) for file in files]

    log = logging.getLogger("micmac")
    prefix = " ".join(map(str, job.wildcards)).replace("%", "%%") or job.rule
    log.handlers, log.propagate = (
        [logging.FileHandler(job.log[0], "w"), logging.StreamHandler()],
        False,
    )
    log.handlers[1].setFormatter(logging.Formatter(f"[{prefix}] %(message)s"))
    log.handlers[1].setLevel(logging.ERROR if module == "points" else logging.INFO)
    log.setLevel(logging.INFO)
    try:
        stage(**{name: offered[name] for name in inspect.signature(stage).parameters})
    except MicmacError as error:
        log.error("error: %s", error)
        sys.exit(1)
    except Exception:
        log.exception("the job failed")
        sys.exit(1)
