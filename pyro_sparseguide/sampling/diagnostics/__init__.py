"""Measures of draws and of a Gaussian: mixing, the log evidence, and the Gaussian's mismatch."""
