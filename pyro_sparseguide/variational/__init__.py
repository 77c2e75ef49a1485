"""Find the best sparse Gaussian for a density.

In: an ``Objective`` and a starting Gaussian. Out: an ``Outcome``, with the Gaussian and its ELBOs.
Read ``choice.py`` first. ``step`` takes one natural-gradient step, ``schedule`` orders the steps
and ends them, and ``multistart`` looks for other modes. ``adadelta.py`` is the paper's algorithm.
"""
