"""What the Snakemake rules call: the project that they read, and one function for each rule."""
