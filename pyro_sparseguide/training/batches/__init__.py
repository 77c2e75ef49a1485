"""The data of one call of ``NaturalSVI.step``.

In: the model and its arguments. Out: their subsamples, their density, and whether anything has
changed since the last call. Read ``batch.py`` first.
"""
