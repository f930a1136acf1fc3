"""The likelihood on bandpowers, whether they are of maps, released or expected."""
