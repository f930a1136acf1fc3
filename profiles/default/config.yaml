# Snakemake applies this profile on its own; flags on the command line win.
rerun-incomplete: true # a killed job resumes from its checkpoints
nolock: true # the Snakefile holds a lock that a kill -9 cannot leave behind
keep-going: true # a failed point spares the rest
scheduler: greedy
