"""Look past the first optimum, and say what else the density holds."""

from .findings import Modes, Rival

__all__ = ["Modes", "Rival"]
