"""What inference is given: the prepared data with its settings, and the posterior on pixels."""
