"""Sparse lower-triangular factors: patterns, orderings and compiled kernels. Knows no Pyro.

In: a graph, which is ordered and filled in to a ``Pattern``; then values on that pattern. Out:
factors, solves, selected inverses and draws. Read ``pattern.py`` first, then ``gaussian.py``.
"""
