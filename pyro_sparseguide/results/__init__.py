"""What the user holds after a fit.

In: a ``FitRecord``. Out: summaries, draws, predictions, a diagnosis, ArviZ data and files.
Read ``result.py`` first, then its base class in ``posterior.py``.
"""
