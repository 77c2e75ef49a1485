"""Refuse latent sites that a Gaussian cannot stand for: by their support, device or start."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import torch
from pyro.infer.autoguide.utils import helpful_support_errors
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from ...density.terms import innermost, support_of

_FLOAT32 = 1e-6  # relative; rounding to float32 moves a bound by less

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
        f"Pyro cannot list the values of a {type(innermost(fn)).__name__}, so it cannot sum them "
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
            f"Site {name!r} cannot be drawn from its {type(innermost(fn)).__name__} ({error!r}). "
            "Give that distribution a sample method or, if it is a hidden Markov model, duration=."
        ) from error


def check_fixed_support(site: dict[str, Any], support: Any) -> None:
    """``site`` comes from a run at another point than ``support`` did."""
    own = support_of(site["fn"])
    if own is not support and not all(map(_is_same, _bounds(own), _bounds(support))):
        raise ValueError(
            f"The support of site {site['name']!r} depends on another latent or parameter, which "
            "a guide with fixed bounds would get wrong. Sample it on a fixed support and then "
            "shift or scale it: for Uniform(0, a), sample u from Uniform(0, 1) and use a * u."
        )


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
    return alike and torch.allclose(now, before, rtol=_FLOAT32, atol=0)
