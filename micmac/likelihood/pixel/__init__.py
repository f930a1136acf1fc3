"""The posterior on pixels, and the Gaussian fields given everything else."""
