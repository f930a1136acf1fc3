"""Spin-2 fields on the HEALPix sphere, and the linear solver that acts on them."""
