"""Which sites a user means, and what their elements are called."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..structure.sparsity import Sparsity
from .layout import Layout, Site

#: So many coordinates of a site, or like sites, may be globals written out by hand. If they are
#: locals after all, they cost little to show and to watch.
_FEW = 16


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
    """Sites mostly of dense rows, and small ones that are in no plate and no Python loop."""
    dense, others = set[Site](), list[Site]()
    for site in layout:
        rows, small = sparsity.globals[site.coordinates], site.size <= _FEW
        if rows.any() and (small or rows.mean() >= 0.5):
            dense.add(site)
        elif small and not site.plates:
            others.append(site)
    chosen = dense.union(others)
    if len(others) > _FEW:
        chosen -= _in_loops(others, dense, _linked_sites(layout, sparsity))
    return [site for site in layout if site in chosen]


def _in_loops(sites: list[Site], dense: set[Site], links: dict[Site, set[Site]]) -> set[Site]:
    """A loop leaves no mark but repetition, so a site is in one if it has many peers.

    Peers have one kind of support, and are alike in following a global, which a hyperprior does
    not. A peer has at least half as many links, as a coefficient that acts on many steps is no step
    itself. And a site that is linked to all its peers is in a regression, not a loop.
    """
    roles, found = defaultdict(list), set()
    for site in sorted(sites, key=lambda site: -len(links[site])):
        follows_a_global = any(other.start < site.start for other in links[site] & dense)
        roles[site.is_real, site.is_bounded, len(site.shape), follows_a_global].append(site)
    for ranked in (ranked for ranked in roles.values() if len(ranked) > _FEW):
        for site in ranked:  # it is enough to ask the best linked
            unlinked = next((other for other in ranked if other not in links[site]), None)
            if unlinked and all(
                2 * len(links[peer]) >= len(links[site]) for peer in (ranked[_FEW], unlinked)
            ):
                found.add(site)
    return found


def _linked_sites(layout: Layout, sparsity: Sparsity) -> dict[Site, set[Site]]:
    """For each site, those that share an entry of the factor with it, itself among them."""
    sites, pattern = list(layout), sparsity.pattern
    owners = np.repeat(np.arange(len(sites)), [site.size for site in sites])
    pairs = owners[pattern.row_coordinates], owners[pattern.order][pattern.columns]
    half = sp.csr_array((np.ones(pattern.nnz, bool), pairs), (len(sites), len(sites)))
    rows = (half + half.T).tolil().rows
    return {site: {sites[k] for k in row} for site, row in zip(sites, rows)}


def labels(site: Site) -> list[str]:
    return element_labels(site.name, site.shape)


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    if len(shape) < 2:
        return [f"{name}[{i}]" for i in range(*shape)] if shape else [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]
