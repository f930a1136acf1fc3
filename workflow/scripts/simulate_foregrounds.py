"""One sky at one experiment's frequencies."""

from pathlib import Path

from micmac.config.case import ForegroundSettings
from micmac.jobs.ingredients import write_foregrounds
from micmac.jobs.session import job

with job(snakemake):
    settings = ForegroundSettings(**snakemake.params.settings)
    download = snakemake.config["download"]  # not a param, since changing it should rerun nothing
    write_foregrounds(
        Path(snakemake.output.foregrounds), settings, list(snakemake.input), download=download
    )
