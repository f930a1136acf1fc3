"""A power law and a modified black body, fitted to the whole observed sky."""

from pathlib import Path

from micmac.inference.start import fit_whole_sky
from micmac.io.analysis_file import load_problem
from micmac.jobs.session import job
from micmac.pipeline.starting import write_fit

with job(snakemake):
    problem, _ = load_problem(Path(snakemake.input.maps, "analysis.yaml"), "pixel")
    write_fit(Path(snakemake.output.fit), fit_whole_sky(problem))
