"""A Pyro model and its data, as a layout of sites and a log density of one flat vector."""
