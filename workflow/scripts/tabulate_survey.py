"""A survey's tables: of realisations, of points, and of residual spectra."""

from pathlib import Path

from micmac.io.storage import write_csv
from micmac.jobs.session import job
from micmac.jobs.surveys import survey_tables

with job(snakemake):
    tables = survey_tables(snakemake.params.layout)
    write_csv(Path(snakemake.output.table), tables.realisations)
    write_csv(Path(snakemake.output.statistics), tables.statistics)
    write_csv(Path(snakemake.output.residuals), tables.residuals)
    Path(snakemake.output.table).with_name("partial.csv").unlink(missing_ok=True)
