rule simulate_maps:
    """FITS maps, and the analysis.yaml that names them."""
    input:
        unpack(lambda w: project.ingredients(project.runs[w.run])),
    output:
        maps=directory(RESULTS + "/runs/{run}/maps"),
    log:
        RESULTS + "/logs/{run}/simulate.log",
    params:
        scenario=lambda w: project.scenario(w.run),
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run]).mem_mb,
        runtime=15,
    conda:
        "../../environment.yml"
    script:
        "../scripts/stage.py"


rule initialise_run:
    """The parametric fit, the harmonic maximum and the patches."""
    input:
        maps=RESULTS + "/runs/{run}/maps",
    output:
        start=RESULTS + "/runs/{run}/start.json",
    log:
        RESULTS + "/logs/{run}/initialise.log",
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run]).mem_mb,
        runtime=30,
    conda:
        "../../environment.yml"
    script:
        "../scripts/stage.py"


rule infer_posterior:
    """The chains and their summary. Checkpoints are not outputs, so they outlive a failed job."""
    input:
        maps=RESULTS + "/runs/{run}/maps",
        start=RESULTS + "/runs/{run}/start.json",
    output:
        summary=RESULTS + "/runs/{run}/{method}/summary.json",
        chains=RESULTS + "/runs/{run}/{method}/chains.nc",
        cmb=RESULTS + "/runs/{run}/{method}/cmb.fits",
    log:
        RESULTS + "/logs/{run}/{method}.log",
    threads: lambda w: scenario_needs(project.runs[w.run], project.cores(w.run, CORES)).threads if w.method == "pixel" else 1
    priority: 1
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run], project.cores(w.run, CORES)).mem_mb,
        runtime=lambda w: scenario_needs(project.runs[w.run], project.cores(w.run, CORES)).runtime,
    conda:
        "../../environment.yml"
    script:
        "../scripts/stage.py"


rule compare_with_truth:
    """Residual spectra, and the input values."""
    input:
        unpack(lambda w: project.ingredients(project.runs[w.run])),
        maps=RESULTS + "/runs/{run}/maps",
        summary=RESULTS + "/runs/{run}/{method}/summary.json",
    output:
        truth=RESULTS + "/runs/{run}/{method}/truth.json",
    log:
        RESULTS + "/logs/{run}/{method}_truth.log",
    params:
        scenario=lambda w: project.scenario(w.run),
    resources:
        mem_mb=lambda w: scenario_needs(project.runs[w.run]).mem_mb,
        runtime=15,
    conda:
        "../../environment.yml"
    script:
        "../scripts/stage.py"


rule analyse_maps:
    """`micmac run` on a user's own maps."""
    input:
        files=lambda w: project.analysis_files(w.name),
    output:
        summary=RESULTS + "/analyses/{name}/summary.json",
    log:
        RESULTS + "/logs/analyses/{name}.log",
    params:
        analysis=lambda w: project.config.analyses[w.name],
    threads: lambda w: analysis_needs(project.config.analyses[w.name], project.cores(None, CORES)).threads
    resources:
        mem_mb=lambda w: analysis_needs(project.config.analyses[w.name], project.cores(None, CORES)).mem_mb,
        runtime=lambda w: analysis_needs(project.config.analyses[w.name], project.cores(None, CORES)).runtime,
    conda:
        "../../environment.yml"
    script:
        "../scripts/stage.py"
