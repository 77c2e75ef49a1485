"""Results in files.

In: a fit or its draws. Out: a dictionary of tensors, numbers and strings, and the way back from
every released format. Read ``encoding.py`` first.
"""
