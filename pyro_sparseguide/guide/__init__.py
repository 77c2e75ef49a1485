"""The drop-in guide.

In: a model, and its arguments at the first call. Out: a Pyro guide with two parameters, a mean and
the entries of a sparse factor. Read ``sparse_gaussian.py`` first, then ``setup.py``, which chooses
the pattern, and ``core.py``, through which the fitting layers read and write the parameters.
"""
