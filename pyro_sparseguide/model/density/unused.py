"""Masked latent elements that nothing reads: padding, and most of ``obs_mask``.

Nothing pins them down, so they get a standard normal in unconstrained space.
"""

import math
from typing import Any

import torch

from ..layout import Layout, Site
from .terms import pad_right, unwrap


def masked_latents(layout: Layout, trace: Any) -> dict[Site, torch.Tensor]:
    """Which unconstrained elements are masked out, in a shape that broadcasts to each site's."""
    found = {}
    for site in layout:
        node = trace.nodes[site.name]
        fn, counted = unwrap(node["fn"], node["mask"])
        if counted is not None and unwrap(node["fn"])[1] is False:  # the way to write a flat prior
            fn, counted = node["fn"], node["mask"]
        if counted is not None:
            within = len(site.free_shape) - len(site.shape) + len(fn.event_shape)
            found[site] = ~pad_right(counted, within)
    return found


def constrain_site(
    site: Site, free: torch.Tensor, idle: torch.Tensor | None
) -> tuple[torch.Tensor, list[torch.Tensor]]:
    """A site's value, and what its coordinates add to the log density."""
    transform = site.transform
    value = free if site.is_real else transform(free)
    if idle is None:
        return value, [] if site.is_real else [transform.log_abs_det_jacobian(free, value)]
    normal = torch.where(idle, -(free**2 + math.log(2 * math.pi)) / 2, 0)
    free = torch.where(idle, 0, free)
    volume = transform.log_abs_det_jacobian(free, transform(free))
    return value, [normal, volume * ~idle.reshape(*volume.shape, -1).all(-1)]
