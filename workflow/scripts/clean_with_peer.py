"""Some seeds of one point of a survey, through FGBuster or NILC."""

from pathlib import Path

from micmac.io.storage import write_arrays
from micmac.jobs.ingredients import batch_of
from micmac.jobs.session import job
from micmac.peers.realisations import evaluate_peer

with job(snakemake, quiet=True):
    found = evaluate_peer(batch_of(snakemake), snakemake.wildcards.peer, snakemake.params.nsides)
    write_arrays(Path(snakemake.output.batch), found)
