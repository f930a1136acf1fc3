"""From the parametric fit to the start of the chains, and their patches."""

from pathlib import Path

from micmac.inference.start import find_start
from micmac.io.analysis_file import load_problem
from micmac.jobs.session import job
from micmac.pipeline.starting import read_fit, write_start

with job(snakemake):
    maps = Path(snakemake.input.maps)
    problem, _ = load_problem(maps / "analysis.yaml", "pixel")
    start = find_start(problem, read_fit(Path(snakemake.input.fit)))
    write_start(Path(snakemake.output.start), Path(snakemake.output.patches), start, problem)
