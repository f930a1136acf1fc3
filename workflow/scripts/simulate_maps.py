"""A run's maps, written as FITS so that they are read back like a user's."""

from pathlib import Path

from micmac.config.case import Case
from micmac.jobs.ingredients import read_ingredients
from micmac.jobs.session import job
from micmac.simulation.simulate import simulate_case

with job(snakemake):
    simulation = simulate_case(Case(**snakemake.params.case), *read_ingredients(snakemake.input))
    simulation.save(Path(snakemake.output.maps))
