"""The likelihood on bandpowers, whether they come from a release or from maps."""
