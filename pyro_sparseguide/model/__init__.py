"""A Pyro model, as the numerical layers see it.

In: a model and its arguments. Out: a layout of its latents, their log density, and predictions.

- ``prototype``, ``layout``, ``running``: the first run, the flat vector, and how every run is made.
- ``density``, ``checks``, ``state``: the log joint, what is refused, and what a run may change.
- ``bound``, ``predict``, ``marginals``, ``selection``: what a result asks of the fitted model.

Read ``prototype.py`` first, then ``density/log_joint.py``.
"""
