"""The invalid parameters and the data out of bounds that one site has in one run."""

from collections.abc import Iterator
from typing import Any

import torch
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from ...upstream.of_pyro import declines_validation
from ..density.terms import is_data, unwrap
from ..running import tensors_in
from . import sites as checks

_HINTS = {"probs": " If they are log odds, pass them as logits=."}


def describe_parameters(site: dict[str, Any]) -> str | None:
    """The first invalid parameter; empty if only masked rows have one, and ``None`` if none do."""
    (inner, counted), found = unwrap(site["fn"], site["mask"]), None
    for fn, name, constraint, bad in _invalid_parameters(inner):
        if counted is None or fn is not inner or (bad & counted).any():
            return (
                f"Site {site['name']!r} has an invalid {name} for its {type(fn).__name__}, in "
                f"{checks.count(bad, 'elements')}, which must satisfy {constraint}. Correct it, "
                f"use a link such as exp, or constrain its priors.{_HINTS.get(name, '')}"
            )
        found = ""
    return found


def check_cause(site: dict[str, Any]) -> None:
    """For a model with no finite start: raise if one of these is why. ``nan`` has its own."""
    if checks.has_finite_terms(site) or any(t.isnan().any() for t in tensors_in(site["fn"])):
        return
    if fault := describe_parameters(site):
        raise ValueError(f"No start has a finite log density. {fault}")
    if is_data(site) and (fault := checks.describe_outside(site)):
        raise ValueError(f"{fault} If the bounds are latent, start them wider with init_loc_fn.")


def _invalid_parameters(fn: Any) -> Iterator[tuple[Any, str, Any, torch.Tensor]]:
    """Those of a distribution and of the ones that it is built from, with where they fail."""
    if declines_validation(fn):
        return
    try:
        rules = fn.arg_constraints
    except (NotImplementedError, AttributeError):
        rules = {}
    for name, constraint in rules.items():
        lazy = name not in vars(fn) and isinstance(getattr(type(fn), name, None), lazy_property)
        if not (lazy or constraints.is_dependent(constraint)):
            if (bad := ~constraint.check(getattr(fn, name))).any():
                yield fn, name, constraint, bad
                return
    for part in vars(fn).values():
        if isinstance(part, Distribution):
            yield from _invalid_parameters(part)
