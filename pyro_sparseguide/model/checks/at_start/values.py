"""Refuse data that cannot be scored, and describe invalid data and invalid parameters."""

from collections.abc import Iterator
from typing import Any

import torch
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from ....upstream.of_pyro import (
    declines_validation,
    refuses_value,
    validates_by_default,
    validation,
)
from ...density.terms import is_data, pad_right, site_log_prob, unwrap
from ...running import tensors_in
from .shapes import check_shape

_HINTS = {"probs": " If they are log odds, pass them as logits=."}
_LONGEST_SUPPORT = 100  # characters; a longer one prints tensors of bounds, and is only named


def describe_parameters(site: dict[str, Any]) -> str | None:
    """The first invalid parameter; empty if only masked rows have one, and ``None`` if none do."""
    (inner, counted), found = unwrap(site["fn"], site["mask"]), None
    for fn, name, constraint, bad in _invalid_parameters(inner):
        if counted is None or fn is not inner or (bad & counted).any():
            return (
                f"Site {site['name']!r} has an invalid {name} for its {type(fn).__name__}, in "
                f"{count(bad, 'elements')}, which must satisfy {constraint}. Correct it, "
                f"use a link such as exp, or constrain its priors.{_HINTS.get(name, '')}"
            )
        found = ""
    return found


def score_start(site: dict[str, Any]) -> torch.Tensor:
    """A site's terms in the first run, or an error if its data cannot be scored."""
    name, fn, value = site["name"], site["fn"], site["value"]
    check_shape(site)
    if not is_data(site):
        return site_log_prob(site)
    if not isinstance(value, torch.Tensor):
        raise ValueError(
            f"Site {name!r} observes a {type(value).__name__}. Convert it with torch.as_tensor."
        )
    try:
        return site_log_prob(site)
    except (RuntimeError, IndexError) as error:
        check_observed(site, True)
        raise ValueError(
            f"Site {name!r} cannot score observed values of shape {tuple(value.shape)} and dtype "
            f"{value.dtype} under a distribution of shape {tuple(fn.shape())}: {error}"
        ) from error


def check_observed(site: dict[str, Any], fixed: bool) -> None:
    """Observed values that count must be finite and, if the support is ``fixed``, within it."""
    if not is_data(site):
        return
    name, value = site["name"], site["value"]
    inner, counted = unwrap(site["fn"], site["mask"])
    if not value.isfinite().all():
        rows = pad_right(True if counted is None else counted, inner.event_dim)
        for bad, what in ((value.isnan() & rows, "nan"), (value.isinf() & rows, "infinite")):
            if bad.any() and not has_finite_terms(site):
                raise ValueError(
                    f"Site {name!r} has no finite log density: {count(bad, 'observed values')} are "
                    f"{what}. Drop those rows, or mask them with poutine.mask or obs_mask."
                )
    fault = describe_outside(site) if fixed else ""
    if fault and (validates_by_default() or not has_finite_terms(site)):
        raise ValueError(
            f"{fault} Correct, drop or mask those rows, choose another distribution, or, if its "
            "density is meant for them, build it with validate_args=False."
        )


def describe_outside(site: dict[str, Any]) -> str:
    """Which observed values count and are refused by their distribution; empty if none."""
    inner, counted = unwrap(site["fn"], site["mask"])
    try:
        bad = ~inner.support.check(site["value"])
        bad = bad if counted is None else bad & counted
    except (NotImplementedError, AttributeError, ValueError, RuntimeError):
        return ""  # the distribution does not say
    if not bad.any():
        return ""
    lenient = declines_validation(inner) or not refuses_value(inner, site["value"])
    if lenient and has_finite_terms(site):
        return ""
    return (
        f"Site {site['name']!r} has {count(bad, 'observed values')} outside the support of its "
        f"distribution, {_brief(inner.support)}."
    )


def has_moving_support(site: dict[str, Any], first: dict[str, Any]) -> bool:
    """``site`` is ``first`` in a run whose latents require gradients, or are enumerated."""
    try:
        bounds = zip(tensors_in(site["fn"].support), tensors_in(first["fn"].support))
        return any(now.requires_grad or now.shape != before.shape for now, before in bounds)
    except NotImplementedError:
        return False


def has_finite_terms(site: dict[str, Any]) -> bool:
    try:
        with validation(False):
            return bool(site_log_prob(site).isfinite().all())
    except (RuntimeError, IndexError):
        return False


def count(bad: torch.Tensor, noun: str) -> str:
    first = bad.nonzero()[0].tolist()
    where = f" (first at index {first[0] if len(first) == 1 else tuple(first)})" if first else ""
    return f"{int(bad.sum())} of {bad.numel()} {noun}{where}"


def _brief(support: Any) -> str:
    text = " ".join(str(support).split())
    return text if len(text) < _LONGEST_SUPPORT else text.split("(")[0]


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
