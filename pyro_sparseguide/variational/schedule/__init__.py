"""Which steps to take, and when to stop.

In: what each step saw. Out: the plan for the next, and at last the averaged Gaussian.
Read ``natural.py`` first, then ``phases.py``.
"""
