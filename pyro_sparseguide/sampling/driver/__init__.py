"""The one loop that ``fit`` and ``refine`` run, with two goals.

In: a ``Target`` and a ``Goal``. Out: draws and a verdict. Read ``loop.py`` first; ``correction.py``
and ``refinement.py`` are its two uses.
"""
