"""Sum out the discrete sites that a run has enumerated."""

from collections import OrderedDict
from itertools import groupby
from typing import Any

import torch
from pyro.distributions.util import is_identically_one, scale_and_mask
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.packed import pack
from pyro.ops.rings import LogRing

from ...upstream.of_pyro import symbols_of, with_symbols
from ..running import sample_sites
from .terms import bare_log_prob


def marginal_terms(trace: Any) -> list[tuple[str, torch.Tensor]]:
    """The log density's terms, by the site that gives them or the first that is summed out.

    As in ``TraceEnum_ELBO``, a weight on a discrete site multiplies the log of the sum over its
    states, and a mask leaves its probabilities summing to one.
    """
    trace.symbolize_dims()
    ring, terms = _WeightedRing(), []
    owners: dict[str, str] = {}
    tree: OrderedDict[frozenset, list] = OrderedDict()
    for site in sample_sites(trace):
        symbols, own = site["infer"]["_dim_to_symbol"], site["infer"].get("_enumerate_symbol")
        plates = frozenset(symbols[f.dim] for f in site["cond_indep_stack"] if f.vectorized)
        term = scale_and_mask(bare_log_prob(site), site["scale"], None if own else site["mask"])
        packed = _pack(site["name"], term, symbols)
        if own and own in symbols_of(packed):
            owners[own], ring.weights[own] = site["name"], _weight(site, symbols, plates)
        if set(symbols_of(packed)) <= plates:
            terms.append((site["name"], term))
        else:
            tree.setdefault(plates, []).append(packed)
    first = next(iter(owners.values()), "")
    sums = contract_tensor_tree(tree, set(owners), ring=ring)
    return terms + [(first, term) for group in sums.values() for term in group]


class _WeightedRing(LogRing):
    """Summing out a site of weight ``w`` gives ``w logsumexp(terms / w)``."""

    def __init__(self) -> None:
        super().__init__()
        self.weights: dict[str, Any] = {}  # in the model's order

    def sumproduct(self, terms: list, dims: set) -> torch.Tensor:
        last_first = [symbol for symbol in reversed(self.weights) if symbol in dims]
        for _, run in groupby(last_first, lambda symbol: _identity(self.weights[symbol])):
            group = list(run)
            weight, summed = self.weights[group[0]], set(group)
            inside = [_times(t, weight, -1) for t in terms if summed & set(symbols_of(t))]
            terms = [t for t in terms if not summed & set(symbols_of(t))]
            terms.append(_times(super().sumproduct(inside, summed), weight, 1))
        return terms[0] if len(terms) == 1 else super().sumproduct(terms, set())


def _weight(site: dict[str, Any], symbols: dict[int, str], plates: frozenset) -> Any:
    weight = _pack(site["name"], site["scale"], symbols)
    by_state = isinstance(weight, torch.Tensor) and not set(symbols_of(weight)) <= plates
    return 1.0 if by_state else weight


def _identity(weight: Any) -> Any:
    """Numbers are compared. Tensors could differ at another point, so each stands alone."""
    return object() if isinstance(weight, torch.Tensor) else weight


def _times(term: torch.Tensor, weight: Any, power: int) -> torch.Tensor:
    if is_identically_one(weight):
        return term
    own = symbols_of(term)
    if not isinstance(weight, torch.Tensor):
        return with_symbols(term * weight**power, own)
    both = "".join(dict.fromkeys(own + symbols_of(weight)))
    factor = _aligned(weight, both).to(term.dtype)
    return with_symbols(_aligned(term, both) * factor**power, both)


def _aligned(tensor: torch.Tensor, symbols: str) -> torch.Tensor:
    own = symbols_of(tensor)
    ordered = tensor.permute([own.index(symbol) for symbol in symbols if symbol in own])
    return ordered[tuple(slice(None) if symbol in own else None for symbol in symbols)]


def _pack(name: str, value: Any, symbols: dict[int, str]) -> Any:
    try:
        return pack(value, symbols)
    except ValueError:
        raise ValueError(
            f"Site {name!r} has batch shape {tuple(value.shape)} under enumeration, which its "
            "plates and discrete parents do not explain. Index with pyro.ops.indexing.Vindex, and "
            "count dimensions from the right."
        ) from None
