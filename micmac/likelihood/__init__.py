"""The likelihoods of the sky model: on pixels, on bandpowers, and of parametric SEDs."""
