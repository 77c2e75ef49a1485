"""``fit``, as a short list of stages.

In: a model, its data and the user's options. Out: a ``FitResult``, and any warnings.
Read ``entry.py`` first, then ``stages.py``.
"""

from .entry import fit

__all__ = ["fit"]
