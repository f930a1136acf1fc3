"""Markov chains: the Gibbs sampler on maps, and the No-U-Turn sampler on bandpowers."""
