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
    if sites is None:
        return global_sites(layout, sparsity) or list(layout)
    if isinstance(sites, str):
        whole = sites == "all" and sites not in layout.sites
        return list(layout) if whole else [layout[sites]]
    if not sites:
        raise ValueError("sites is empty. Name at least one site, or leave it out.")
    return [layout[name] for name in sites]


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
    if len(site.shape) < 2:
        return [f"{site.name}[{i}]" for i in range(*site.shape)] if site.shape else [site.name]
    return [f"{site.name}[{', '.join(map(str, index))}]" for index in np.ndindex(site.shape)]
