"""Natural steps in the user's own loop."""

from .svi import NaturalSVI

__all__ = ["NaturalSVI"]
