"""An analysis from end to end: checkpointed chains, then the stored result."""
