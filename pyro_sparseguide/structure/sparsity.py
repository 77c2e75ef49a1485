"""Choose the pattern of a guide's factor from a model's interactions."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import StructureWarning, name_sites
from ..graph.compile.factoring import LONG
from ..graph.coordinates.change import CoordinateChange
from ..linalg.ordering import dense_rows, fill_reducing_order, without_diagonal
from ..linalg.pattern import Pattern
from ..linalg.symbolic import count_entries, exact_pattern, truncated_pattern
from .cost import truncation_pays
from .interactions import Interactions

DEFAULT_MAX_NNZ = 20_000_000
_LARGE_BLOCK = 2048  # a larger dense block is past Newton steps, and earns a warning
_LEAST_LOOP = 4  # sites; fewer, such as b0, b1 and b2, are shown under their own names
_FEW_SERIES = 48  # scales of series; the steps of more globals cannot be tuned

Sites = Sequence[tuple[str, int]]


@dataclass(frozen=True, eq=False)
class Sparsity:
    """A pattern, and how it came about. Users see it as a ``Structure``."""

    pattern: Pattern
    sites: Sites  # names and numbers of coordinates, in the model's order
    globals: np.ndarray  # a mask of the coordinates with dense rows
    fill: int
    truncated: bool = False
    supplied: bool = False
    #: The coordinates that the pattern refers to, if not the model's own.
    change: CoordinateChange | None = None
    #: Works out the sparsity without that change, in which earlier releases saved parameters.
    unchanged: "Callable[[], Sparsity] | None" = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"unchanged": None}

    def families(self) -> tuple[list[str], np.ndarray]:
        """Names, with the sites of a loop gathered as ``x_*``, and each coordinate's number."""
        stems = [re.sub(r"\d+", "*", name) for name, _ in self.sites]
        _, inverse, counts = np.unique(stems, return_inverse=True, return_counts=True)
        looped = counts[inverse] >= _LEAST_LOOP
        labels = [s if loop else n for s, loop, (n, _) in zip(stems, looped, self.sites)]
        numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
        sizes = [size for _, size in self.sites]
        return list(numbers), np.repeat([numbers[label] for label in labels], sizes)


def sites_of(sites: Sites, coordinates: np.ndarray) -> list[str]:
    """The names of the sites that own these coordinates, those with the most first."""
    owners = np.searchsorted(np.cumsum([size for _, size in sites]), coordinates, side="right")
    counts = np.bincount(owners, minlength=len(sites))
    return [sites[k][0] for k in np.argsort(-counts, kind="stable") if counts[k]]


def build_sparsity(
    found: Interactions,
    sites: Sites,
    max_nnz: int,
    stage: np.ndarray,
    supplied: bool,
    explain: Callable[[np.ndarray], str] = lambda block: "",
    sampled_work: float | None = None,
    change: CoordinateChange | None = None,
) -> Sparsity:
    """Order the coordinates and add the fill, or as much of it as ``max_nnz`` allows.

    :param stage: coordinates of an earlier stage are eliminated first, whatever the fill.
    :param explain: says what couples a block of coordinates, and how to avoid it.
    :param sampled_work: that of a gradient, if chains will start from the Gaussian. They make up
        for a truncated factor, which is then chosen by cost and without a warning.
    :param change: the coordinates that ``found`` refers to, if not the model's own.
    """
    graph, dim = found.graph, found.graph.shape[0]
    if max_nnz < dim:
        raise ValueError(
            f"max_nnz={max_nnz:,} cannot hold even the diagonal of {dim:,} latents. Raise it."
        )
    dense = dense_rows(graph) | (_of_whole_series(graph, change) if change else False)
    counted = max_nnz if sampled_work else max(10 * max_nnz, 10**7)  # the latter for the warning
    order = fill_reducing_order(graph, dense, counted)
    order = order[np.argsort(stage[order], kind="stable")]
    needed = count_entries(graph, order, counted)
    fits = needed <= max_nnz
    pattern = exact_pattern(graph, order) if fits else truncated_pattern(graph, order, max_nnz)
    if fits and sampled_work and truncation_pays(graph, dense, pattern, sampled_work):
        fits, pattern = False, truncated_pattern(graph, order, max_nnz)
    fill = needed - dim - without_diagonal(graph).nnz // 2 if fits else 0
    block, advice = found.densest, ""
    if len(block) > _LARGE_BLOCK:
        advice = (
            f"One operation couples {len(block):,} elements of "
            f"{name_sites(sites_of(sites, block))}, which makes that block dense. "
            f"{explain(block)} "
        )
    if not ((fits or sampled_work) and found.complete):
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
    truncated = not (fits and found.complete)
    return Sparsity(pattern, tuple(sites), dense, fill, truncated, supplied, change)


def _of_whole_series(graph: sp.csr_array, change: CoordinateChange) -> np.ndarray:
    """The scales of a few series are globals, though each touches only its own.

    Moved as locals, they would grow to fit the data before their series had.
    """
    found = ~change.changed & (graph @ change.changed.astype(np.int32) >= LONG)
    return found & (found.sum() <= _FEW_SERIES)
