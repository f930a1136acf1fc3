"""From the parametric fit to the start of the chains, and their patches."""

from pathlib import Path

from micmac.io.analysis_file import load_problem
from micmac.jobs.session import job
from micmac.pipeline.starting import read_fit, start_from, write_start

with job(snakemake):
    maps = Path(snakemake.input.maps)
    problem, _ = load_problem(maps / "analysis.yaml")
    start = start_from(problem, read_fit(Path(snakemake.input.fit)), maps.parent)
    write_start(Path(snakemake.output.start), Path(snakemake.output.patches), start, problem)
