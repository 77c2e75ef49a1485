"""Checks of a recording, made by ``TracedModel``.

In: a ``LogJoint`` and what its replay gave. Out: whether to use the replay, an error for a wrong
gradient, or the cause of a dense block. Read ``agreement.py`` first.
"""
