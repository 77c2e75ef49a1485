"""Coordinates in which sums and recursions are sparse.

Where an element of the tape is ``a * z + c``, with ``z`` a latent and ``a`` never zero, it can
stand in for ``z``: the operations between the two are run backwards. If the tape still has an order
after that, the map is a bijection, and its log Jacobian is the sum of ``log |a|``.

In: a tape. Out: the tape in the new coordinates (``rewriting.py``), and a ``CoordinateChange`` that
maps between the two. Read ``change.py`` first, then ``paths.py`` and ``chains.py``.
"""
