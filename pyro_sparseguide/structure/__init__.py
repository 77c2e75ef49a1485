"""From a function of a flat vector to the coordinates that interact. Knows no Pyro.

In: a recorded tape. Out: its Hessian's graph (``Interactions``), the factor's pattern
(``Sparsity``) and the probes that read the Hessian (``Colouring``).
Read ``interactions.py`` first.
"""
