"""The drop-in guide."""
