"""From a run's maps to the posterior on their bandpowers, and its plots."""

from pathlib import Path

from micmac.config.project import PlotStyle
from micmac.io.analysis_file import load_problem
from micmac.io.result_folder import write_files
from micmac.jobs.session import job
from micmac.locks import locked
from micmac.pipeline.run import analyse_problem
from micmac.plots.figures import save_result_plots
from micmac.progress import log

with job(snakemake):
    maps, folder = Path(snakemake.input.maps), Path(snakemake.output.summary).parent
    problem, record = load_problem(maps / "analysis.yaml", as_bandpowers=True)
    with locked(folder):
        result = analyse_problem(problem, "bandpowers", record, maps.parent, snakemake.threads)
        write_files(folder, result.summary, result.chains, result.maps, result.cmb_bandpowers)
    save_result_plots(result, Path(snakemake.output.plots), PlotStyle(**snakemake.params.style))
    log.info(result)
