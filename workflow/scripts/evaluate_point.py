"""Some seeds of one point of a survey."""

from pathlib import Path

from micmac.io.storage import write_arrays
from micmac.jobs.ingredients import batch_of
from micmac.jobs.session import job
from micmac.pipeline.realisations import evaluate

with job(snakemake, quiet=True):
    batch = Path(snakemake.output.batch)
    write_arrays(batch, evaluate(batch_of(snakemake), batch.parent))
