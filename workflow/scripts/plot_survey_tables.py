"""A survey's plots. One of band powers has no statistics of r, and so none."""

from pathlib import Path

from micmac.config.project import PlotStyle
from micmac.io.ledger import replacing
from micmac.io.storage import read_csv
from micmac.jobs.session import job
from micmac.plots.style import house_style
from micmac.plots.surveys import plot_survey

with job(snakemake):
    style, plots = PlotStyle(**snakemake.params.style), Path(snakemake.output.plots)
    with house_style(style), replacing(plots) as folder:
        if Path(snakemake.input.statistics).stat().st_size > 1:
            plot_survey(*map(read_csv, snakemake.input), folder, **snakemake.params.survey)
