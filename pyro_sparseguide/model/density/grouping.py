"""Score the like sites of a Python loop together.

A site's ``log_prob`` is most of what a step of a loop asks of torch. Sites whose distributions
differ only in the values of their tensors are stacked, and scored by one call under ``vmap``. That
shortens each run, and above all the record of one.
"""

import copy
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

from ...upstream.of_torch import quiet_vmap, unseen_by_modes
from ..vmapping import by_softplus
from .terms import site_log_prob

_LEAST_ALIKE = 8  # vmap costs as much as scoring so many sites one by one
_FIELDS = ("fn", "value", "scale", "mask", "is_observed")
_PLAIN = {type(None), bool, int, float, str, torch.Size}


def grouped_log_probs(sites: list[dict[str, Any]]) -> list[tuple[str, torch.Tensor]]:
    """The terms of all sites. Those of a group come under the name of its first."""
    if len(sites) < _LEAST_ALIKE:
        return [(site["name"], site_log_prob(site)) for site in sites]
    groups: dict[Any, list[tuple[dict[str, Any], list[torch.Tensor]]]] = defaultdict(list)
    with unseen_by_modes():
        for site in sites:
            tensors: list[torch.Tensor] = []
            groups[_outline([site[field] for field in _FIELDS], tensors)].append((site, tensors))
    terms = []
    for group in groups.values():
        like, tensors = zip(*group)
        if len(like) >= _LEAST_ALIKE:
            try:
                terms.append((like[0]["name"], _together(like[0], tensors)))
                continue
            except Exception:  # a fault of the model's own is raised again below
                pass
        terms += [(site["name"], site_log_prob(site)) for site in like]
    return terms


def _together(first: dict[str, Any], tensors: tuple[list[torch.Tensor], ...]) -> torch.Tensor:
    """A tensor that a site holds twice, as a ``Delta`` does its value, stays one tensor."""
    keys = [tuple(map(id, column)) for column in zip(*tensors)]
    columns = dict(zip(keys, zip(*tensors)))
    dims = tuple(0 if len(set(key)) > 1 else None for key in columns)
    with unseen_by_modes():
        stacks = [c[0] if dim is None else torch.stack(c) for c, dim in zip(columns.values(), dims)]

    def score(*parts: torch.Tensor) -> torch.Tensor:
        by_key = dict(zip(columns, parts))
        fields = _rebuilt([first[field] for field in _FIELDS], map(by_key.__getitem__, keys))
        with _Smoothly():
            return site_log_prob(dict(zip(_FIELDS, fields)))

    with quiet_vmap():  # the clone is the first that a handler of dtypes sees of a stack
        return torch.vmap(score, dims)(*(x.clone() for x in stacks))


class _Smoothly(TorchFunctionMode):
    """Within it, the logistic losses are computed by softplus."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        smooth = by_softplus(func, args, kwargs)
        return func(*args, **(kwargs or {})) if smooth is None else smooth


def _outline(thing: Any, tensors: list[torch.Tensor]) -> Any:
    """What must be equal in like sites. The tensors, which need not be, are listed."""
    kind = type(thing)
    if kind in _PLAIN:
        return kind, thing
    if kind is torch.Tensor and thing.layout is torch.strided:
        tensors.append(thing)
        return thing.shape, thing.dtype
    if kind in (list, tuple):
        return kind, *[_outline(item, tensors) for item in thing]
    if _is_known(kind):
        parts = vars(thing)
        return kind, *parts, *[_outline(item, tensors) for item in parts.values()]
    return id(thing)


def _rebuilt(thing: Any, tensors: Iterator[torch.Tensor]) -> Any:
    """A copy that holds other tensors, in the order of :func:`_outline`."""
    kind = type(thing)
    if kind is torch.Tensor and thing.layout is torch.strided:
        return next(tensors)
    if kind in (list, tuple):
        return kind([_rebuilt(item, tensors) for item in thing])
    if _is_known(kind):
        parts, thing = vars(thing), copy.copy(thing)
        vars(thing).update({name: _rebuilt(item, tensors) for name, item in parts.items()})
    return thing


def _is_known(kind: type) -> bool:
    """A user's own class may keep state elsewhere, or use operations whose batch would be dense."""
    library = kind.__module__.startswith(("torch.", "pyro."))
    return library and issubclass(kind, (Distribution, Transform))
