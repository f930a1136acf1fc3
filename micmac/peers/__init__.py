"""Other methods on our simulated maps, with one likelihood for r."""
