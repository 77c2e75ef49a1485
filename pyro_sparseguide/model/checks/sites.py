"""Errors for models and data that cannot be fitted, naming the site at fault."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import torch
from pyro.infer.autoguide.utils import helpful_support_errors
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from ...upstream.of_pyro import declines_validation, refuses_value, validates_by_default, validation
from ..density.terms import is_data, site_log_prob, support_of, unwrap
from ..running import tensors_in
from .shapes import check_shape

ONE_DTYPE = (
    "Pyro cannot run it either. Give both operands one dtype: convert the data with .float(), or "
    "call torch.set_default_dtype(torch.float64) first."
)


class NoLatentsError(ValueError, RuntimeError):
    """Also a ``RuntimeError``, which is what Pyro's own guides raise."""


def check_devices(owner: str, tensors: Iterable[torch.Tensor]) -> None:
    for tensor in tensors:
        if tensor.device.type != "cpu":
            raise ValueError(
                f"{owner} is on device {tensor.device}, but the sparse kernels run on the CPU. "
                "Move the model and its data to the CPU."
            )


def check_start(name: str, valid: torch.Tensor, support: Any) -> None:
    if not valid.all():
        raise ValueError(
            f"Site {name!r} starts outside its support, {support}, or on its edge. Check its "
            "distribution's parameters, and any value given through init_loc_fn."
        )


def describe_discrete(name: str, fn: Any) -> str:
    head = f"Continuous inference cannot handle discrete sample site {name!r}. "
    manual = "See https://pyro.ai/examples/enumeration.html ."
    if getattr(fn, "has_enumerate_support", False):
        return head + (
            "Have it summed out by marking it with infer={'enumerate': 'parallel'} (and use "
            f"TraceEnum_ELBO in your own loop), or hide it with poutine.block. {manual}"
        )
    return head + (
        f"Pyro cannot list the values of a {type(unwrap(fn)[0]).__name__}, so it cannot sum them "
        "out. Sample it from a Categorical over 0, ..., K that is marked with "
        f"infer={{'enumerate': 'parallel'}}, or sum it out by hand in a pyro.factor. {manual}"
    )


def check_mappable(name: str, fn: Any) -> None:
    try:
        biject_to(support_of(fn))
    except NotImplementedError as error:
        with helpful_support_errors({"name": name, "fn": fn}):
            if "sphere" in repr(fn.support).lower():
                raise
        raise ValueError(
            f"Site {name!r} has a support that torch cannot map to the real line ({error}). Sample "
            "what it is made from: for a covariance matrix, its scales and an LKJCholesky factor."
        ) from error


def draw(name: str, fn: Any) -> torch.Tensor:
    try:
        return fn.sample()
    except (NotImplementedError, AssertionError) as error:
        raise NotImplementedError(
            f"Site {name!r} cannot be drawn from its {type(unwrap(fn)[0]).__name__} ({error!r}). "
            "Give that distribution a sample method or, if it is a hidden Markov model, duration=."
        ) from error


def check_enumerable(site: dict[str, Any], log_prob: torch.Tensor) -> None:
    """Enumeration takes the dimensions left of the plates, so no site may use those itself."""
    plates = {frame.dim for frame in site["cond_indep_stack"] if frame.vectorized}
    if any(
        size > 1 and dim not in plates for dim, size in enumerate(log_prob.shape, -log_prob.ndim)
    ):
        raise ValueError(
            f"Site {site['name']!r} has batch shape {tuple(log_prob.shape)}, with a dimension that "
            "no plate declares, which enumeration needs. Put it in a pyro.plate, or use to_event."
        )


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
        rows = torch.as_tensor(True if counted is None else counted)[
            (..., *[None] * inner.event_dim)
        ]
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


def check_finite(name: str, terms: torch.Tensor) -> None:
    bad = ~terms.isfinite()
    if bad.any():
        raise ValueError(
            f"Site {name!r} has log density {terms[bad][0].item()} at the starting point, in "
            f"{count(bad, 'terms')}, and no other start that was tried is finite. Look for nan or "
            "infinite covariates and invalid distribution parameters there, or give a start with "
            "init_loc_fn."
        )


def check_gradient(site: dict[str, Any], gradient: np.ndarray) -> None:
    """``gradient`` is that of the site's own terms."""
    if np.isfinite(gradient).all():
        return
    raise ValueError(
        f"Site {site['name']!r} has a finite log density but a nan gradient, or an infinite one. "
        "Look for nan or infinite values that reach a solve, a softmax or a custom function, even "
        "in masked rows, and for a function at a point where it has no derivative. Replace such "
        "values with finite ones (torch.nan_to_num), and keep them masked."
    )


def check_fixed_support(site: dict[str, Any], support: Any) -> None:
    """``site`` comes from a run at another point than ``support`` did."""
    own = support_of(site["fn"])
    if own is not support and not all(map(_is_same, _bounds(own), _bounds(support))):
        raise ValueError(
            f"The support of site {site['name']!r} depends on another latent or parameter, which "
            "a guide with fixed bounds would get wrong. Sample it on a fixed support and then "
            "shift or scale it: for Uniform(0, a), sample u from Uniform(0, 1) and use a * u."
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


def _bounds(support: Any) -> Iterator[torch.Tensor]:
    parts = vars(support).values() if isinstance(support, Constraint) else support
    for part in parts:
        if isinstance(part, torch.Tensor | Real):
            yield torch.as_tensor(part, dtype=torch.float64)
        elif isinstance(part, Constraint | list | tuple):
            yield from _bounds(part)


def _is_same(now: torch.Tensor, before: torch.Tensor) -> bool:
    """Constant and equal, but for one of them being rounded to float32."""
    alike = not now.requires_grad and now.shape == before.shape
    return alike and torch.allclose(now, before, rtol=1e-6, atol=0)


def _brief(support: Any) -> str:
    text = " ".join(str(support).split())
    return text if len(text) < 100 else text.split("(")[0]


def count(bad: torch.Tensor, noun: str) -> str:
    first = bad.nonzero()[0].tolist()
    where = f" (first at index {first[0] if len(first) == 1 else tuple(first)})" if first else ""
    return f"{int(bad.sum())} of {bad.numel()} {noun}{where}"
