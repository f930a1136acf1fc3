"""From a problem to draws of its posterior. Nothing here imports the simulation."""
