"""Solvers: least squares, conjugate gradients with their preconditioners, and Newton's method."""
