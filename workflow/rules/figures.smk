rule plot_posterior:
    """A run's own plots."""
    input:
        summary="<results>/runs/{run}/{method}/summary.json",
        truth="<results>/runs/{run}/{method}/truth.json",
    output:
        plots=report(
            update(directory("<results>/runs/{run}/{method}/plots")),
            patterns=["{plot}.png"],
            subcategory="{run}",
            caption="../report/run.rst",
            category="Runs",
        ),
    log:
        "<results>/logs/{run}/{method}_plots.log",
    params:
        style=STYLE,
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run]).mem_mb,
        runtime=15,
    script:
        "../scripts/stage.py"


rule plot_figure:
    """One entry of `figures`."""
    input:
        outcomes=lambda w: project.outcomes(project.series(w.name)),
    output:
        png=report(
            "<results>/figures/{name}.png",
            labels={"figure": "{name}"},
            caption="../report/figure.rst",
            category="Figures",
        ),
        pdf="<results>/figures/{name}.pdf",
    log:
        "<results>/logs/figures/{name}.log",
    params:
        figure=lambda w: project.config.figures[w.name].model_dump(),
        style=STYLE,
    resources:
        mem_mb=3000,
        runtime=15,
    script:
        "../scripts/stage.py"


rule validate_claims:
    """Each claim of the paper beside our value."""
    input:
        outcomes=project.outcomes(project.claimed()),
    output:
        csv=report(
            "<results>/validation.csv",
            caption="../report/validation.rst",
            category="Validation",
        ),
        markdown="<results>/validation.md",
    log:
        "<results>/logs/validation.log",
    params:
        claims=[claim.model_dump() for claim in project.config.claims],
    resources:
        mem_mb=3000,
        runtime=15,
    script:
        "../scripts/stage.py"
