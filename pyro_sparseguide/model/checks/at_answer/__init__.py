"""Checks where a fit has arrived.

In: a ``TracedModel`` and draws of the answer. Out: ``Findings``, which fail the fit or have it made
again. Read ``review.py`` first: it runs the others in turn.
"""
