"""From draws to what a user reads: summaries, convergence, goodness of fit and residuals."""
