"""Sparse lower-triangular factors: patterns, orderings and compiled kernels. Knows no Pyro."""
