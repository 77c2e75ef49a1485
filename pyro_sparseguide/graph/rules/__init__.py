"""Torch's operations in terms of the tape's.

In: one node of a recorded graph. Out: the tape's elements for its result. What has no rule, or one
that raises ``NotImplementedError``, is left to torch (``foreign.py``). Read ``pointwise.py`` first.
"""
