"""The pixel Gibbs sampler: one module for each conditional. docs/method.md has the equations."""
