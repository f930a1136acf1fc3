rule compute_spectra:
    """Planck 2018 spectra from CAMB."""
    output:
        spectra="<results>/shared/spectra.txt",
    log:
        "<results>/logs/spectra.log",
    params:
        made_by=staleness.of_spectra(),
    resources:
        mem_mb=2000,
        runtime=10,
    conda:
        ENVIRONMENT
    script:
        "../scripts/compute_spectra.py"


rule simulate_foregrounds:
    """One sky at one experiment's frequencies, through PySM."""
    input:
        files=lambda w: project.template_files(w.key),
    output:
        foregrounds="<results>/shared/foregrounds/{key}.npz",
    log:
        "<results>/logs/foregrounds/{key}.log",
    params:
        made_by=lambda w: staleness.of_foregrounds(project.template_files(w.key)),
        settings=lambda w: project.foregrounds[w.key].stated_values(),
    resources:
        mem_mb=lambda w: 2000 + map_memory(project.foregrounds[w.key].nside, 64),
        runtime=30,
    conda:
        ENVIRONMENT
    script:
        "../scripts/simulate_foregrounds.py"


rule download_mask:
    """A mask that is not in the data folder. Snakemake deletes stale outputs, so none goes there."""
    output:
        file="<results>/shared/downloads/{name}",
    wildcard_constraints:
        name="|".join(map(re.escape, project.downloads)) or "none",
    log:
        "<results>/logs/downloads/{name}.log",
    params:
        source=lambda w: project.downloads[w.name].stated_values(),
    resources:
        mem_mb=2000,
        runtime=60,
    conda:
        ENVIRONMENT
    script:
        "../scripts/download_mask.py"


rule build_footprint:
    """A mask or hits map, at one nside and in one frame."""
    input:
        files=lambda w: project.mask_file(w.key),
    output:
        footprint="<results>/shared/footprints/{key}.fits",
    log:
        "<results>/logs/footprints/{key}.log",
    params:
        made_by=lambda w: staleness.of_footprint(project.mask_file(w.key), project.results),
        settings=lambda w: project.footprints[w.key].stated_values(),
    resources:
        mem_mb=6000,
        runtime=15,
    conda:
        ENVIRONMENT
    script:
        "../scripts/build_footprint.py"
