"""Integrate out the latents that a left-out set helps to place.

In: posterior draws and the sets. Out: importance weights on the remaining latents.
Read ``marginal.py`` first.
"""
