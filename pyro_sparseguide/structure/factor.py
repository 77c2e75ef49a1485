"""A guide's structure as users read it, and as they supply it."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ..errors import name_sites
from .interactions import Interactions
from .sparsity import Sites, Sparsity


class Structure:
    """Where a guide's factor ``T`` has entries. Print it for an account by site."""

    def __init__(self, sparsity: Sparsity) -> None:
        self._sparsity = sparsity

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = {name.lstrip("_"): value for name, value in state.items()}
        self._sparsity = fields.get("sparsity") or Sparsity(**fields)  # format 1 held the fields

    @property
    def fill(self) -> int:
        """How many of the entries are there only because elimination fills them in."""
        return self._sparsity.fill

    @property
    def truncated(self) -> bool:
        """Whether entries were dropped: for ``max_nnz``, or where chains do without them."""
        return self._sparsity.truncated

    @property
    def dim(self) -> int:
        """The number of unconstrained latent coordinates."""
        return self._sparsity.pattern.dim

    @property
    def nnz(self) -> int:
        """The stored entries of ``T``, diagonal included."""
        return self._sparsity.pattern.nnz

    def __repr__(self) -> str:
        share = self.nnz / (self.dim * (self.dim + 1) / 2)
        head = (
            f"Structure: {self.dim:,} latents, {self.nnz:,} entries ({100 * share:.3g}% of dense), "
            f"{self.fill:,} of them fill" + (", truncated" if self.truncated else "")
        )
        names, family = self._sparsity.families()
        pattern, count = self._sparsity.pattern, len(names)
        columns = family[pattern.order][pattern.columns]
        below = pattern.rows != pattern.columns
        ends = (columns[below], family[pattern.row_coordinates[below]])
        between = sp.csr_array((np.ones(len(ends[0]), int), ends), shape=(count, count))
        between = sp.csr_array(between + sp.triu(between, 1).T + sp.tril(between, -1).T)
        sizes = np.bincount(family, minlength=count)
        dense = np.bincount(family, self._sparsity.globals, count)
        rows = [("site", "size", "role", "within the site", "linked to")]
        for k, name in enumerate(names[:30]):
            others = [names[i] for i in np.sort(between[[k]].indices) if i != k]
            linked = ", ".join(others[:6]) + (", ..." if len(others) > 6 else "")
            within = _describe_block(int(sizes[k]), int(between[k, k]))
            rows.append((name, f"{sizes[k]:,}", "global" if dense[k] else "local", within, linked))
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        more = [f"  and {count - 30:,} more sites"] if count > 30 else []
        change = self._sparsity.change
        for step in change.substitutions if change else ():
            owners = [names[k] for k in np.unique(family[step.coordinates])]
            more.append(
                f"  Changed coordinates: {step.kind} stand in for {len(step.coordinates):,} "
                f"elements of {name_sites(owners)}."
            )
        return "\n".join([head, *lines, *more])


def sparsity_of(structure: Structure) -> Sparsity:
    return structure._sparsity  # noqa: SLF001 - the one way in


def read_structure(given: Any, sites: Sites) -> Interactions:
    """The interactions that a user supplied as ``structure=``."""
    dim = sum(size for _, size in sites)
    if isinstance(given, Structure):
        pattern = sparsity_of(given).pattern
        ends = (pattern.row_coordinates, pattern.order[pattern.columns])
        given = sp.coo_array((np.ones(pattern.nnz), ends), shape=(pattern.dim, pattern.dim))
    elif isinstance(given, str):
        given = {"diagonal": sp.identity, "dense": np.tri}[given](dim)
    elif isinstance(given, torch.Tensor) and given.dim() == 2:
        entries = given.detach().cpu().to_sparse_coo().coalesce()
        given = sp.coo_array((entries.values().numpy(), entries.indices().numpy()), given.shape)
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
