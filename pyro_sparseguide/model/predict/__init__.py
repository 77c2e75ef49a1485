"""Run a fitted model on draws of its latents.

In: unconstrained draws, and a function that reads a trace (``sites.py``). Out: its results, stacked
over the draws. Read ``single.py`` first, then ``batched.py``, which runs that for many at once.
"""
