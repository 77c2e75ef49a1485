"""The log density of a model's unconstrained latents, and its gradient.

In: a ``Prototype``. Out: a ``LogJoint``, which runs Pyro, and a ``TracedModel``, which replays it.
Read ``log_joint.py`` first, then ``tracing.py``. The other files each serve one kind of term.
"""
