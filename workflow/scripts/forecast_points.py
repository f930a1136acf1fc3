"""Forecasts for some points of a survey."""

from pathlib import Path

from micmac.io.storage import write_arrays
from micmac.jobs.forecasts import evaluate_forecasts
from micmac.jobs.session import job

with job(snakemake, quiet=True):
    found = evaluate_forecasts(snakemake.params.points, Path(snakemake.params.folder))
    write_arrays(Path(snakemake.output.batch), found)
