rule plot_posterior:
    """A run's own plots."""
    input:
        summary=RESULTS + "/runs/{run}/{method}/summary.json",
        truth=RESULTS + "/runs/{run}/{method}/truth.json",
    output:
        plots=report(
            directory(RESULTS + "/runs/{run}/{method}/plots"),
            patterns=["{plot}.png"],
            subcategory="{run}",
            caption="../report/run.rst",
            category="Runs",
        ),
    log:
        RESULTS + "/logs/{run}/{method}_plots.log",
    params:
        style=STYLE,
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run]).mem_mb,
        runtime=15,
    conda:
        "../../environment.yml"
    script:
        "../scripts/stage.py"


rule plot_figure:
    """One entry of `figures`."""
    input:
        outcomes=lambda w: project.outcomes(project.series(w.name)),
    output:
        png=report(
            RESULTS + "/figures/{name}.png",
            labels={"figure": "{name}"},
            caption="../report/figure.rst",
            category="Figures",
        ),
        pdf=RESULTS + "/figures/{name}.pdf",
    log:
        RESULTS + "/logs/figures/{name}.log",
    params:
        runs=RESULTS + "/runs",
        figure=lambda w: project.config.figures[w.name].model_dump(),
        style=STYLE,
    resources:
        mem_mb=3000,
        runtime=15,
    conda:
        "../../environment.yml"
    script:
        "../scripts/stage.py"


rule validate_claims:
    """Each claim of the paper beside our value."""
    input:
        outcomes=project.outcomes(project.claimed()),
    output:
        csv=report(
            RESULTS + "/validation.csv",
            caption="../report/validation.rst",
            category="Validation",
        ),
        markdown=RESULTS + "/validation.md",
    log:
        RESULTS + "/logs/validation.log",
    params:
        runs=RESULTS + "/runs",
        claims=[claim.model_dump() for claim in project.config.claims],
    resources:
        mem_mb=3000,
        runtime=15,
    conda:
        "../../environment.yml"
    script:
        "../scripts/stage.py"
