"""Planck 2018 spectra from CAMB."""

from pathlib import Path

from micmac.jobs.ingredients import write_spectra
from micmac.jobs.session import job

with job(snakemake):
    write_spectra(Path(snakemake.output.spectra))
