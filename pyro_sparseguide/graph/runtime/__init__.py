"""The interpreter and its kernels.

In: compiled tables, and points. Out: values and derivatives at those points, eight at a time.
Read ``program.py`` first, then ``machine.py``.
"""
