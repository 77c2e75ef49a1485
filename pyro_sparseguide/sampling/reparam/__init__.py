"""Changes of variables under which the posterior is close to standard normal.

In: a ``Target`` and some draws. Out: a list of layers, each exact however poor. Read ``layers.py``
first, and then ``conditional.py``, which straightens funnels.
"""
