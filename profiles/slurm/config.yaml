# snakemake paper --profile profiles/slurm
# Each rule sets its own threads, mem_mb and runtime from the size of its problem.
executor: slurm
jobs: 100
latency-wait: 60
retries: 1 # a job that is cancelled or runs out of time resumes from its checkpoints
default-resources:
  mem_mb: 2000
  runtime: 15
  # slurm_account: your-account
  # slurm_partition: your-partition
