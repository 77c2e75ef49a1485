"""Which sites a user means, and what their elements are called."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..structure.sparsity import Sparsity
from .layout import Layout, Site

_SMALL_SITE = 16


def select_sites(
    layout: Layout, sparsity: Sparsity, sites: str | Sequence[str] | None
) -> list[Site]:
    return [layout[name] for name in select_names(layout, sparsity, sites)]


def select_names(
    layout: Layout, sparsity: Sparsity, sites: str | Sequence[str] | None
) -> list[str]:
    """Names that the user gave are passed on unchecked."""
    if sites is None:
        return [site.name for site in global_sites(layout, sparsity) or layout]
    if isinstance(sites, str):
        return list(layout.sites) if sites == "all" and sites not in layout.sites else [sites]
    if not len(sites):
        raise ValueError("sites is empty. Name at least one site, or leave it out.")
    return list(sites)


def global_sites(layout: Layout, sparsity: Sparsity) -> list[Site]:
    """Sites mostly of dense rows, and small ones that are in no plate and no loop."""
    family = {site.name: re.sub(r"\d+", "", site.name) for site in layout}
    sizes: Counter[str] = Counter()
    for site in layout:
        sizes[family[site.name]] += site.size
    members = Counter(family.values())
    chosen = []
    for site in layout:
        dense = sparsity.globals[site.start : site.start + site.size].sum()
        looped = members[family[site.name]] > 4 and sizes[family[site.name]] > _SMALL_SITE / 2
        small = site.size <= _SMALL_SITE and (dense or not (site.plates or looped))
        if small or 2 * dense >= max(site.size, 1):
            chosen.append(site)
    return chosen


def labels(site: Site) -> list[str]:
    return element_labels(site.name, site.shape)


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    if len(shape) < 2:
        return [f"{name}[{i}]" for i in range(*shape)] if shape else [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]
