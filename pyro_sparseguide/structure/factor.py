"""The structure of a guide: its pattern, how that was chosen, and how it reads by site."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ..errors import StructureWarning, name_sites
from ..linalg.ordering import dense_rows, fill_reducing_order, without_diagonal
from ..linalg.pattern import Pattern
from ..linalg.symbolic import count_entries, exact_pattern, truncated_pattern
from .interactions import Interactions

DEFAULT_MAX_NNZ = 20_000_000
_LARGE_BLOCK = 500  # a dense block of more coordinates earns a warning

Sites = Sequence[tuple[str, int]]


@dataclass(frozen=True, repr=False, eq=False)
class Structure:
    """Where a guide's factor ``T`` has entries. Print it for an account by site."""

    _pattern: Pattern
    _sites: Sites  # names and numbers of coordinates, in the model's order
    _globals: np.ndarray  # a mask of the coordinates with dense rows
    #: How many of the entries are there only because elimination fills them in.
    fill: int
    #: Whether entries were dropped to stay within ``max_nnz``.
    truncated: bool = False
    _supplied: bool = False

    @property
    def dim(self) -> int:
        """The number of unconstrained latent coordinates."""
        return self._pattern.dim

    @property
    def nnz(self) -> int:
        """The stored entries of ``T``, diagonal included."""
        return self._pattern.nnz

    def __repr__(self) -> str:
        share = self.nnz / (self.dim * (self.dim + 1) / 2)
        head = (
            f"Structure: {self.dim:,} latents, {self.nnz:,} entries ({100 * share:.3g}% of dense), "
            f"{self.fill:,} of them fill" + (", truncated to fit max_nnz" if self.truncated else "")
        )
        names, family = self._families()
        pattern, count = self._pattern, len(names)
        columns = family[pattern.order][pattern.columns]
        below = pattern.rows != pattern.columns
        ends = (columns[below], family[pattern.row_coordinates[below]])
        between = sp.csr_array((np.ones(len(ends[0]), int), ends), shape=(count, count))
        between = sp.csr_array(between + sp.triu(between, 1).T + sp.tril(between, -1).T)
        sizes = np.bincount(family, minlength=count)
        dense = np.bincount(family, self._globals, count)
        rows = [("site", "size", "role", "within the site", "linked to")]
        for k, name in enumerate(names[:30]):
            others = [names[i] for i in np.sort(between[[k]].indices) if i != k]
            linked = ", ".join(others[:6]) + (", ..." if len(others) > 6 else "")
            within = _describe_block(int(sizes[k]), int(between[k, k]))
            rows.append((name, f"{sizes[k]:,}", "global" if dense[k] else "local", within, linked))
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        more = [f"  and {count - 30:,} more sites"] if count > 30 else []
        return "\n".join([head, *lines, *more])

    def _families(self) -> tuple[list[str], np.ndarray]:
        """Names, with the sites of a loop gathered as ``x_*``, and each coordinate's number."""
        stems = [re.sub(r"\d+", "*", name) for name, _ in self._sites]
        _, inverse, counts = np.unique(stems, return_inverse=True, return_counts=True)
        labels = [s if c > 3 else n for s, c, (n, _) in zip(stems, counts[inverse], self._sites)]
        numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
        sizes = [size for _, size in self._sites]
        return list(numbers), np.repeat([numbers[label] for label in labels], sizes)


def sites_of(sites: Sites, coordinates: np.ndarray) -> list[str]:
    """The names of the sites that own these coordinates, those with the most first."""
    owners = np.searchsorted(np.cumsum([size for _, size in sites]), coordinates, side="right")
    counts = np.bincount(owners, minlength=len(sites))
    return [sites[k][0] for k in np.argsort(-counts, kind="stable") if counts[k]]


def build_structure(
    found: Interactions,
    sites: Sites,
    max_nnz: int,
    stage: np.ndarray,
    supplied: bool,
) -> Structure:
    """Order the coordinates and add the fill, or as much of it as ``max_nnz`` allows.

    :param stage: coordinates of an earlier stage are eliminated first, whatever the fill.
    """
    graph, dim = found.graph, found.graph.shape[0]
    if max_nnz < dim:
        raise ValueError(
            f"max_nnz={max_nnz:,} cannot hold even the diagonal of {dim:,} latents. Raise it."
        )
    dense = dense_rows(graph)
    counted = max(10 * max_nnz, 10**7)
    order = fill_reducing_order(graph, dense, counted)
    order = order[np.argsort(stage[order], kind="stable")]
    needed = count_entries(graph, order, counted)
    fits = needed <= max_nnz
    pattern = exact_pattern(graph, order) if fits else truncated_pattern(graph, order, max_nnz)
    fill = needed - dim - without_diagonal(graph).nnz // 2 if fits else 0
    block, advice = found.densest, ""
    if len(block) > _LARGE_BLOCK:
        advice = (
            f"One operation couples {len(block):,} elements of "
            f"{name_sites(sites_of(sites, block))}, which makes that block dense. If it is a "
            "series written as the cumsum of its innovations, sample the series itself with "
            "pyro_sparseguide.distributions.RandomWalk, which is sparse. "
        )
    if not (fits and found.complete):
        needed = max(needed, len(block) * (len(block) + 1) // 2)
        crowded = np.flatnonzero(~dense) if fits or not dense.all() else np.arange(dim)
        advice += (
            f"The exact factor for {name_sites(sites_of(sites, crowded))} needs at least "
            f"{needed:,} entries, more than max_nnz={max_nnz:,}, so only {pattern.nnz:,} are kept. "
            "The guide loses some correlations and may be too narrow. Raise max_nnz if memory "
            "allows (a fit takes about 100 bytes for each entry), or pool rare levels."
        )
    if advice:
        warnings.warn(advice.strip(), StructureWarning, stacklevel=2)
    return Structure(pattern, tuple(sites), dense, fill, not (fits and found.complete), supplied)


def read_structure(given: Any, sites: Sites) -> Interactions:
    """The interactions that a user supplied as ``structure=``."""
    dim = sum(size for _, size in sites)
    if isinstance(given, Structure):
        pattern = given._pattern
        ends = (pattern.row_coordinates, pattern.order[pattern.columns])
        given = sp.coo_array((np.ones(pattern.nnz), ends), shape=(pattern.dim, pattern.dim))
    elif isinstance(given, str):
        given = {"diagonal": sp.identity, "dense": np.tri}[given](dim)
    elif isinstance(given, torch.Tensor) and given.dim() == 2:
        entries = given.detach().cpu().to_sparse_coo()
        given = sp.coo_array((entries._values().numpy(), entries._indices().numpy()), given.shape)
    if tuple(given.shape) != (dim, dim):
        layout = ", ".join(f"{name!r}: {size}" for name, size in sites[:8])
        raise ValueError(
            f"structure has shape {tuple(given.shape)}, but the model has {dim} unconstrained "
            f"latent coordinates ({layout}). Pass a {dim} by {dim} matrix in that order."
        )
    if sp.issparse(given):  # the constructors check the indices; a caller may have changed them
        given = given.copy()
        getattr(given, "check_format", lambda full_check: None)(full_check=True)
        given = given.tocoo()
        given = sp.coo_array((given.data, (given.row, given.col)), shape=given.shape)
    half = sp.csr_array(given != 0)
    return Interactions(half + half.T, np.empty(0, int))


def check_structure_type(given: Any) -> None:
    known = isinstance(given, Structure | torch.Tensor | np.ndarray) or sp.issparse(given)
    if not (known or given is None or isinstance(given, str) and given in ("dense", "diagonal")):
        raise ValueError(
            "structure must be another guide's structure, a square matrix that is nonzero where "
            f"coordinates interact, 'dense' or 'diagonal', but got {given!r}."
        )


def _describe_block(size: int, links: int) -> str:
    if size == 1:
        return "-"
    if links == 0:
        return "independent"
    if links == size * (size - 1) // 2:
        return "dense"
    return f"{links:,} links" + (" (a chain or tree)" if links == size - 1 else "")
