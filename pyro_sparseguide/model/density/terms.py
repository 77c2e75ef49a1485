"""The terms that one site adds to the log density."""

from collections.abc import Iterator
from typing import Any

import torch
from pyro.distributions import Delta, MaskedDistribution, Unit
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import scale_and_mask
from torch.distributions import Independent, constraints, transform_to

from ...upstream.of_pyro import own_mask

_WRAPPERS = (MaskedDistribution, Independent, ExpandedDistribution)


def innermost(fn: Any) -> Any:
    """The distribution within masks and reshapings."""
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    return fn


def unwrap(fn: Any, mask: Any = None) -> tuple[Any, Any]:
    """The innermost distribution, and which of its terms count (or ``None``)."""
    while isinstance(fn, _WRAPPERS):
        if (own := own_mask(fn)) is not None:
            mask = own if mask is None else mask & own
        if isinstance(fn, Independent) and isinstance(mask, torch.Tensor):
            mask = pad_right(mask, fn.reinterpreted_batch_ndims)
        fn = fn.base_dist
    return fn, None if mask is True else mask


def pad_right(mask: Any, count: int) -> torch.Tensor:
    """With so many more dimensions of size one, to broadcast with events."""
    return torch.as_tensor(mask)[(..., *[None] * count)]


def is_data(site: dict[str, Any]) -> bool:
    """Whether a site is an observation, as against a factor or a deterministic value."""
    return site["is_observed"] and not isinstance(innermost(site["fn"]), Delta | Unit)


def is_factor(site: dict[str, Any]) -> bool:
    return isinstance(innermost(site["fn"]), Unit)


def bare_log_prob(site: dict[str, Any]) -> torch.Tensor:
    """Before ``poutine.scale`` and ``poutine.mask``. Call it with validation off, or as meant."""
    fn, value = site["fn"], site["value"]
    if (site["mask"] is not None or isinstance(fn, _WRAPPERS)) and is_data(site):
        inner, counted = unwrap(fn, site["mask"])
        if counted is not None:
            value = _made_safe(inner, value, counted)
    return fn.log_prob(value)


def site_log_prob(site: dict[str, Any]) -> torch.Tensor:
    return scale_and_mask(bare_log_prob(site), site["scale"], site["mask"])


def elementwise_log_prob(site: dict[str, Any]) -> torch.Tensor:
    """The terms that count, unweighted, and not yet summed over ``to_event``'s dimensions."""
    inner, counted = unwrap(site["fn"], site["mask"])
    if counted is False:
        return torch.zeros(())
    return site_log_prob(site | {"fn": inner, "mask": counted, "scale": 1.0})


def base_support(support: Any) -> Any:
    """The constraint within those that ``to_event`` has wrapped around it."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def support_of(fn: Any) -> Any:
    """A mixture's is that of its components, in a form that torch can map to."""
    support = base_support(fn.support)
    if type(support).__name__ != "MixtureSameFamilyConstraint":
        return fn.support
    if any(isinstance(bound, torch.Tensor) for bound in vars(support.base_constraint).values()):
        return fn.support  # each component has bounds of its own
    return constraints.independent(
        support.base_constraint, fn.support.event_dim - support.event_dim
    )


def history(*tensors: torch.Tensor) -> Iterator[Any]:
    """The nodes of autograd's graph behind these tensors."""
    pending, seen = [tensor.grad_fn for tensor in tensors], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
            yield node


def reads_any(term: torch.Tensor, values: list[torch.Tensor]) -> bool:
    """Whether a term was computed from one of these values, none of which is a leaf."""
    sources = {value.grad_fn for value in values}
    return any(node in sources for node in history(term))


def _made_safe(fn: Any, value: torch.Tensor, counted: Any) -> torch.Tensor:
    """Replace masked values, which outside the support would put ``nan`` in the gradient."""
    try:
        support = base_support(support_of(fn))
        if support.is_discrete:
            fill = torch.as_tensor(getattr(support, "lower_bound", 0))
            if support is constraints.one_hot:
                fill = torch.arange(value.shape[-1]) == 0
        else:
            transform = transform_to(support)
            event = value.shape[value.dim() - support.event_dim :]
            fill = transform(torch.zeros(transform.inverse_shape(event), dtype=value.dtype))
    except (NotImplementedError, AttributeError):
        return value  # the distribution does not say what would be safe
    return torch.where(pad_right(counted, len(fn.event_shape)), value, fill.to(value.dtype))
