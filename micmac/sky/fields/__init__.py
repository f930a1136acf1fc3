"""The Gaussian fields that `sed_scatter` can name. Each module defines one `FIELD`."""
