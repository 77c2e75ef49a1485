"""Hamiltonian Monte Carlo that tunes itself, with all chains in one batch.

In: a ``Target``, a change of variables and starting points. Out: a new draw for each chain at each
sweep. Read ``chains.py`` first.
"""
