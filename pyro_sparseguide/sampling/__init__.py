"""Go beyond the Gaussian, by HMC on many chains at once.

In: a ``Target``, which is a density with its Gaussian fit. Out: draws, the log evidence, and the
reasons to doubt them. Read ``driver/loop.py`` first.
"""
