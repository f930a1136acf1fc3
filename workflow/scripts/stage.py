"""Every rule runs the function of its own name in micmac.workflow."""

from micmac.jobs.dispatch import run_rule

run_rule(snakemake)  # noqa: F821 - Snakemake defines it
