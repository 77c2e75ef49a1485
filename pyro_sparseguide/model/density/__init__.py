"""The pieces of a log density, and its gradient."""
