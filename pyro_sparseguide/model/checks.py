"""Errors for models and data that cannot be fitted, naming the site at fault."""

import warnings
from collections.abc import Callable, Iterable
from math import prod
from typing import Any

import numpy as np
import torch

from ..errors import SparseGuideWarning
from ..upstream.of_pyro import own_mask
from .running import is_data, site_log_prob, tensors_in

ONE_DTYPE = (
    "Give the data and every prior one dtype: convert the data with .float(), or call "
    "torch.set_default_dtype(torch.float64) first."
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


def check_data(site: dict[str, Any]) -> None:
    """Observed values that count must be finite and within the distribution's support."""
    if not is_data(site):
        return
    name, fn, value = site["name"], site["fn"], site["value"]
    if not isinstance(value, torch.Tensor):
        raise ValueError(
            f"Site {name!r} observes a {type(value).__name__}. Convert it with torch.as_tensor."
        )
    try:
        log_prob = site_log_prob(site)
    except (RuntimeError, IndexError) as error:
        _check_support(site)
        raise ValueError(
            f"Site {name!r} cannot score observed values of shape {tuple(value.shape)} and dtype "
            f"{value.dtype} under a distribution of shape {tuple(fn.shape())}: {error}"
        ) from error
    if not log_prob.isfinite().all() or value.isfinite().all():
        _check_support(site)
    rows = value.shape[: value.dim() - fn.event_dim].numel()
    if rows > 1 and rows == prod(fn.batch_shape) and log_prob.numel() == rows**2:
        warnings.warn(
            f"Site {name!r} observes shape {tuple(value.shape)} under a distribution of shape "
            f"{tuple(fn.shape())}, so every value is scored against every row. If that is not "
            "meant, squeeze the extra dimension.",
            SparseGuideWarning,
            stacklevel=2,
        )


def check_finite(site: dict[str, Any]) -> None:
    log_prob = site_log_prob(site)
    bad = ~log_prob.isfinite()
    if bad.any():
        raise ValueError(
            f"Site {site['name']!r} has log density {log_prob[bad][0].item()} at the starting "
            f"point, in {_count(bad, 'terms')}. Look for nan or infinite covariates and invalid "
            "distribution parameters there, or start elsewhere with init_loc_fn."
        )


def check_gradient(site: dict[str, Any], inputs: list[torch.Tensor]) -> None:
    total = site_log_prob(site).sum()
    if not total.requires_grad:
        return
    gradients = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True)
    if all(g is None or g.isfinite().all() for g in gradients):
        return
    bad = ~site["value"].isfinite()
    cause = (
        f"{_count(bad, 'observed values')} are nan or infinite, which a mask does not stop"
        if bad.any()
        else "a covariate may be nan or infinite, even in masked rows or a branch of torch.where"
    )
    raise ValueError(
        f"Site {site['name']!r} has a finite log density but a nan gradient: {cause}. Replace "
        "those values with finite ones (torch.nan_to_num), and keep them masked."
    )


def check_slopes(
    names: list[tuple[str, int]], evaluate: Callable, point: np.ndarray, dtype: torch.dtype
) -> None:
    """Compare an untraced model's gradient with differences of its values, site by site."""
    value, gradient = evaluate(point, True)
    eps, rng = torch.finfo(dtype).eps, np.random.default_rng(0)

    def disagrees(where: slice, step: float) -> bool:
        move = np.zeros(len(point))
        move[where] = step * rng.standard_normal(where.stop - where.start)
        rise = (evaluate(point + move, False)[0] - evaluate(point - move, False)[0]) / 2
        slack = 0.2 * (abs(rise) + np.linalg.norm(gradient * move)) + 20 * eps * (1 + abs(value))
        return abs(rise - gradient @ move) > slack

    ends = np.cumsum([size for _, size in names])
    for end, (name, size) in list(zip(ends, names))[:: len(names) // 50 + 1]:
        if all(disagrees(slice(end - size, end), k * eps ** (1 / 3)) for k in (3, 1, 0.5)):
            raise ValueError(
                f"The model's gradient in site {name!r} does not match its log density. The value "
                "probably passes through math, NumPy, .item() or .detach(), which lose the "
                "gradient. Use torch operations on it throughout."
            )


def check_fixed_support(site: dict[str, Any], support: Any) -> None:
    """``site`` comes from a run at another point than ``support`` did."""
    pairs = zip(tensors_in(site["fn"].support), tensors_in(support))
    if any(now.requires_grad or not torch.equal(now, before) for now, before in pairs):
        raise ValueError(
            f"The support of site {site['name']!r} depends on another latent or parameter, which "
            "a guide with fixed bounds would get wrong. Sample it on a fixed support and then "
            "shift or scale it: for Uniform(0, a), sample u from Uniform(0, 1) and use a * u."
        )


def _check_support(site: dict[str, Any]) -> None:
    name, fn, value = site["name"], site["fn"], site["value"]
    counted = _mask(site)
    for bad, what in ((value.isnan(), "nan"), (value.isinf(), "infinite")):
        bad = bad & counted.reshape(counted.shape + (1,) * fn.event_dim) if bad.any() else bad
        if bad.any():
            raise ValueError(
                f"Site {name!r} has no finite log density: {_count(bad, 'observed values')} are "
                f"{what}. Drop those rows, or replace them with a finite value and mask them "
                "with poutine.mask."
            )
    try:
        support = fn.support
        bad = ~support.check(value) & counted
    except (NotImplementedError, AttributeError, ValueError, RuntimeError):
        return  # the distribution does not say
    moving = any(True for _ in tensors_in(support))
    if bad.any() and (not moving or not site_log_prob(site).isfinite().all()):
        raise ValueError(
            f"Site {name!r} has {_count(bad, 'observed values')} outside the support of its "
            f"distribution, {support}. Correct or drop those rows, or choose another distribution."
            + " If the bounds are latent, start them wider with init_loc_fn."
            * moving
        )


def _mask(site: dict[str, Any]) -> torch.Tensor:
    """Which of a site's terms count, after ``poutine.mask`` and the distribution's own."""
    mask = torch.as_tensor(True if site["mask"] is None else site["mask"])
    fn, hidden = site["fn"], 0
    while hasattr(fn, "base_dist"):
        if own_mask(fn) is not None:
            inner = torch.as_tensor(own_mask(fn))
            mask = mask & (inner.all() if hidden else inner)
        hidden += getattr(fn, "reinterpreted_batch_ndims", 0)
        fn = fn.base_dist
    return mask


def _count(bad: torch.Tensor, noun: str) -> str:
    first = bad.nonzero()[0].tolist()
    where = f" (first at index {first[0] if len(first) == 1 else tuple(first)})" if first else ""
    return f"{int(bad.sum())} of {bad.numel()} {noun}{where}"
