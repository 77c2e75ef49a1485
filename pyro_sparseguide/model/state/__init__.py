"""What a model holds and reaches besides its latents, and who may change it.

In: a model and its arguments. Out: its parameters, and the means to put its data, buffers and
generators back as they were. Read ``parameters.py`` first, then ``reachable.py``.
"""
