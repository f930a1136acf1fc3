"""What was measured: maps, bandpowers, and the beams, bands and noise that describe them."""
