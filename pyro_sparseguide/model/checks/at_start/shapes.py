"""Refuse shapes that have broadcast by mistake.

Pyro's ``SVI`` refuses every batch dimension that no plate declares. Its MCMC does not, and such a
dimension is often meant, so it is refused here only with a sign of the mistake: values that are
scored several times over, or a plate's size turning up twice.
"""

import warnings
from math import prod
from typing import Any

import numpy as np
import torch
from pyro.distributions import Delta

from ....errors import SparseGuideWarning
from ....upstream.of_pyro import refuses_value
from ...density.terms import innermost, is_data, is_factor


def check_shape(site: dict[str, Any]) -> None:
    """Raises ``ValueError``, or warns of what is as suspect although Pyro takes it."""
    name, fn, value = site["name"], site["fn"], site["value"]
    inner = innermost(fn)
    if not isinstance(value, torch.Tensor) or site["is_observed"] and isinstance(inner, Delta):
        return
    frames = [f for f in site["cond_indep_stack"] if f.vectorized and f.size > 0]
    plates = {frame.dim: frame.size for frame in frames}
    weights = [x.shape for x in (site["mask"], site["scale"]) if isinstance(x, torch.Tensor)]
    declared = tuple(plates.get(dim, 1) for dim in range(min(plates, default=0), 0))
    if value.shape == declared + fn.event_shape == fn.batch_shape + fn.event_shape and not weights:
        return
    head = f"Site {name!r} has values of shape {tuple(value.shape)} under a distribution of shape "
    head += f"{tuple(fn.batch_shape + fn.event_shape)}"
    rank = len(inner.event_shape)
    own = value.shape[: max(value.dim() - rank, 0)]
    if value.shape[len(own) :] != inner.event_shape and refuses_value(inner, value):
        raise ValueError(f"{head}, whose events have shape {tuple(inner.event_shape)}. Match them.")
    within = (1,) * (len(fn.event_shape) - rank)
    try:
        whole = np.broadcast_shapes(own, fn.batch_shape + fn.event_shape[: len(within)])
        whole = np.broadcast_shapes(whole, *(shape + within for shape in weights))
    except ValueError:
        return  # scoring it fails, and says so
    terms = whole[: len(whole) - len(within)]
    for frame in frames:
        if frame.size < (frame.full_size or 0) and terms[frame.dim] != frame.size:
            raise ValueError(f"{head}, in a subsample of {frame.size}. Index the data with it.")
    strays = [n for dim, n in enumerate(terms, -len(terms)) if n > 1 and dim < -len(declared)]
    repeated = value.numel() > 1 and prod(whole) > prod(own)
    square = not set(strays).isdisjoint(plates.values()) and not (is_data(site) and own == whole)
    if strays and (repeated or square):
        head = f"Site {name!r} is a factor" if is_factor(site) else head
        raise ValueError(
            f"{head}, so its log density has shape {terms} where its plates declare {declared}. "
            "Look for a column of shape (n, 1) where (n,) is meant, and squeeze it. If the "
            "dimension is meant, declare it with a pyro.plate or to_event."
        )
    if repeated and within and prod(whole) == prod(own) ** 2:
        warnings.warn(
            f"{head}, so every value is scored against every row. If that is not meant, look for "
            "a column of shape (n, 1) where (n,) is meant, and squeeze it.",
            SparseGuideWarning,
            stacklevel=2,
        )


def check_enumerable(site: dict[str, Any], log_prob: torch.Tensor) -> None:
    """Enumeration takes the dimensions left of the plates, so no site may use those itself."""
    plates = {frame.dim for frame in site["cond_indep_stack"] if frame.vectorized}
    if any(
        size > 1 and dim not in plates for dim, size in enumerate(log_prob.shape, -log_prob.ndim)
    ):
        raise ValueError(
            f"Site {site['name']!r} has batch shape {tuple(log_prob.shape)}, with a dimension that "
            "no plate declares, which enumeration needs. Put it in a pyro.plate, or use to_event."
        )
