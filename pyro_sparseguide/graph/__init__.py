"""A torch function, traced once into a graph and then run without its Python. Knows no Pyro."""
