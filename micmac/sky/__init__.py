"""The sky model: named parameters, their priors and transforms, and the covariance they give."""
