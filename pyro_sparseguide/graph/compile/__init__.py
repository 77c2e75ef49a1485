"""From a tape to the interpreter's tables.

In: a ``Tape``. Out: instructions for its value and derivatives, with their places in memory.
The order is ``rolling``, ``plan``, ``derive``, ``assembly``. Read ``plan.py`` first.
"""
