"""One case's forecast, and its plots."""

from pathlib import Path

from micmac.config.case import Case
from micmac.config.project import PlotStyle
from micmac.io.result_folder import write_files
from micmac.jobs.ingredients import read_ingredients
from micmac.jobs.session import job
from micmac.pipeline.forecast import forecast_case
from micmac.plots.figures import save_result_plots
from micmac.progress import log

with job(snakemake):
    result = forecast_case(Case(**snakemake.params.case), read_ingredients(snakemake.input))
    write_files(
        Path(snakemake.output.summary).parent, result.summary, result.chains, {}, None, None
    )
    save_result_plots(result, Path(snakemake.output.plots), PlotStyle(**snakemake.params.style))
    log.info(result)
