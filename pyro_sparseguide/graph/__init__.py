"""A torch function, traced once and then run without its Python. Knows no Pyro.

In: a function of one flat vector. Out: a ``Density``, with values, gradients and Hessian products
for batches of points. The way leads through ``record``, ``rules``, ``compile`` and ``runtime``.
Read ``tape.py`` first: every room speaks of the tape.
"""
