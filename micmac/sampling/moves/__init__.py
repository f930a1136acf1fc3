"""The moves of the Gibbs sampler."""
