"""From one run of a torch function to a tape.

In: the function and a point. Out: its aten operations as a graph, and that graph as a ``Tape``.
Read ``recorder.py`` first, then ``lower.py``.
"""
