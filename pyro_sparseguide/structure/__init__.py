"""From a function of a flat vector to the coordinates that interact. Knows no Pyro."""
