"""``fit``, as a short list of stages."""

from .entry import fit

__all__ = ["fit"]
