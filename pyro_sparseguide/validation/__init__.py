"""Cross-validation from one fit: reweight the draws, integrate where that fails, and else refit.

In: a fitted model, its draws and the groups to leave out. Out: a ``CrossValidation``, and from
several of those a comparison. Read ``run.py`` first, then ``stages.py``.
"""
