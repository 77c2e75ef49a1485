"""A Pyro model bound to its data and parameters: layout, density, checks and predictions."""
