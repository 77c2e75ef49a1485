"""Natural steps in the user's own loop.

In: the arguments of each call of ``NaturalSVI.step``. Out: the guide and the model's parameters,
one step further. Read ``trainer.py`` first. Every step is taken by ``variational``'s one
``Stepper``: ``full_batch.py`` runs it on ``fit``'s schedule while the data stay the same, and
``stochastic.py`` on a proximal objective when they change, since no ELBO is then comparable with
the last.
"""

from .svi import NaturalSVI

__all__ = ["NaturalSVI"]
