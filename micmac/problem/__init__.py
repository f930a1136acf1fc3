"""Everything that inference is given: data that are ready for it, spectra and settings."""
