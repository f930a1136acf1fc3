"""A mask or hits map, at one nside and in Galactic coordinates."""

from pathlib import Path

from micmac.config.case import FootprintSettings
from micmac.jobs.ingredients import write_footprint
from micmac.jobs.session import job

with job(snakemake):
    settings = FootprintSettings(**snakemake.params.settings)
    write_footprint(Path(snakemake.output.footprint), settings, list(snakemake.input))
