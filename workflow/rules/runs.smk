rule simulate_maps:
    """FITS maps, and the analysis.yaml that names them."""
    input:
        unpack(lambda w: project.ingredients(project.runs[w.run])),
    output:
        maps=update(directory("<results>/runs/{run}/maps")),
    log:
        "<results>/logs/{run}/simulate.log",
    params:
        made_by=lambda w: staleness.of_simulation(project.runs[w.run]),
        scenario=lambda w: project.scenario(w.run),
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run]).mem_mb,
        runtime=15,
    script:
        "../scripts/stage.py"


rule initialise_run:
    """The parametric fit, the harmonic maximum and the patches."""
    input:
        maps="<results>/runs/{run}/maps",
    output:
        start="<results>/runs/{run}/start.json",
    log:
        "<results>/logs/{run}/initialise.log",
    params:
        made_by=staleness.of_inference("pixel"),
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run]).mem_mb,
        runtime=30,
    script:
        "../scripts/stage.py"


rule infer_posterior:
    """The chains and their summary. Checkpoints are not outputs, so they outlive a failed job."""
    input:
        maps="<results>/runs/{run}/maps",
        start="<results>/runs/{run}/start.json",
    output:
        summary="<results>/runs/{run}/{method}/summary.json",
        chains="<results>/runs/{run}/{method}/chains.nc",
        cmb="<results>/runs/{run}/{method}/cmb.fits",
    log:
        "<results>/logs/{run}/{method}.log",
    params:
        made_by=lambda w: staleness.of_inference(w.method),
    threads: lambda w: scenario_needs(project.runs[w.run], project.cores(w.run, CORES)).threads if w.method == "pixel" else 1
    priority: 1
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run], project.cores(w.run, CORES)).mem_mb,
        runtime=lambda w: scenario_needs(project.runs[w.run], project.cores(w.run, CORES)).runtime,
    script:
        "../scripts/stage.py"


rule compare_with_truth:
    """Residual spectra, and the input values."""
    input:
        unpack(lambda w: project.ingredients(project.runs[w.run])),
        maps="<results>/runs/{run}/maps",
        summary="<results>/runs/{run}/{method}/summary.json",
    output:
        truth="<results>/runs/{run}/{method}/truth.json",
    log:
        "<results>/logs/{run}/{method}_truth.log",
    params:
        scenario=lambda w: project.scenario(w.run),
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run]).mem_mb,
        runtime=15,
    script:
        "../scripts/stage.py"


rule analyse_maps:
    """`micmac run` on a user's own maps."""
    input:
        files=lambda w: project.analysis_files(w.name),
    output:
        summary="<results>/analyses/{name}/summary.json",
    log:
        "<results>/logs/analyses/{name}.log",
    params:
        made_by=lambda w: staleness.of_analysis(project.config.analyses[w.name]),
        analysis=lambda w: project.config.analyses[w.name],
    threads: lambda w: analysis_needs(project.config.analyses[w.name], project.cores(None, CORES)).threads
    resources:
        mem_mb=lambda w: analysis_needs(project.config.analyses[w.name], project.cores(None, CORES)).mem_mb,
        runtime=lambda w: analysis_needs(project.config.analyses[w.name], project.cores(None, CORES)).runtime,
    script:
        "../scripts/stage.py"
