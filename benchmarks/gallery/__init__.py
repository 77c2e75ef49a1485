"""Applied models as users write them: the default ``fit`` beside NUTS, against long NUTS runs.

A model is one module in ``models`` or ``held_out``, with ``data()``, ``model(d)`` for Pyro, and the
settings of its ``REFERENCE_RUN``. Its reference is in the folder ``references`` beside it.
Only ``nuts``, ``translation``, ``vectorised`` and ``reparameterised`` import NumPyro and JAX.
"""
