"""Look past the first optimum, and say what else the density holds.

In: the first fit, and a way to fit again from another start. Out: the best fit, and ``Modes``.
Read ``modes.py`` first. ``local_search.py``, ``probes.py``, ``plateaus.py`` and ``ridges.py`` each
propose starts of one kind, and ``blocks.py`` climbs for the probes.
"""

from .findings import Modes, Rival

__all__ = ["Modes", "Rival"]
