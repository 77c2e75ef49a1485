"""Measures of draws and of a Gaussian.

In: chains, or a ``Target``. Out: ESS and R-hat, the log evidence, and how far the Gaussian is from
the posterior. Read ``mixing.py`` first.
"""
