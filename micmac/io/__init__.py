"""Reading what users bring, and storing what a run makes."""
