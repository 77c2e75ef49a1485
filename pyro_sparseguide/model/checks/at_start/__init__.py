"""Checks of a model's first runs, made by ``Prototype`` and ``LogJoint``.

In: the sites of a trace. Out: an error that names one of them. Read ``latents.py`` first.
"""
