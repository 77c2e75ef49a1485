"""One natural-gradient step.

In: an ``Objective``, the Gaussian so far, and a plan for the step. Out: the next Gaussian, and
what the step saw. Read ``stepper.py`` first.
"""
