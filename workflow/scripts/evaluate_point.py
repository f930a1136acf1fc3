"""Some seeds of one point of a survey."""

from pathlib import Path

from micmac.config.case import Case
from micmac.io.storage import write_arrays
from micmac.jobs.ingredients import read_ingredients
from micmac.jobs.session import job
from micmac.pipeline.realisations import evaluate
from micmac.simulation.simulate import simulate_case

with job(snakemake, quiet=True):
    batch, ingredients = Path(snakemake.output.batch), read_ingredients(snakemake.input)
    seeds = range(int(snakemake.wildcards.first), int(snakemake.wildcards.last) + 1)
    case = Case(**snakemake.params.case)
    simulations = (simulate_case(case.model_copy(update={"seed": s}), *ingredients) for s in seeds)
    write_arrays(batch, evaluate(simulations, batch.parent))
