"""Every use of a private name of torch or Pyro: the place to look when either changes.

In: their objects. Out: small functions under public names, which are all that other layers call.
Read ``of_pyro.py`` first.
"""
