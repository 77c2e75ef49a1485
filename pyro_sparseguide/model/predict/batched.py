"""Run a model for many draws at once, whether or not it was written to broadcast.

Under ``torch.vmap`` the model sees the shapes of one draw. What ``vmap`` alone cannot follow
(buffers filled in place, samplers that write into fresh memory, Python branches) is helped along,
and a model that still resists is run once for each draw.
"""

import inspect
import random
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from ...progress import is_interrupt
from ...upstream.of_torch import across_batch, is_own_memory, plain_dirichlet, quiet_vmap
from ..density.terms import pad_right
from ..vmapping import ErrorWatch, by_softplus

Tensors = dict[str, torch.Tensor]

_ELEMENTS = 2**21  # in a batch's results and largest value; more leaves the cache and gains nothing
_TRIAL = 2  # draws in the first batch, which measures the model
_MANY_SITES = 64  # each so many add another batch's worth, since small sites are all overhead
_MOST_PATHS = 12  # ways through a model's branches, each a run of the batch, before it is given up
_EMPTY, _BUFFERS, _ALL = range(3)  # results of _FRESH; of _FILLED too; of any operation
_FRESH = {"empty", "empty_like", "new_empty", "new"}
_FILLED = {"clone", "tensor", "new_tensor", "eye", "repeat"}
_FILLED |= {name for k in ("zeros", "ones", "full") for name in (k, f"{k}_like", f"new_{k}")}
_DATA = inspect.getattr_static(torch.Tensor, "data").__get__


def over_draws(run: Callable[[Tensors], Tensors], blocks: Iterator[Tensors], count: int) -> Tensors:
    """Stack what ``run`` gives for each of ``count`` draws, which arrive in ``blocks``."""
    sweep, results, done = _Sweep(run), dict[str, torch.Tensor](), 0
    with torch.no_grad():
        for block in blocks:
            start, length = 0, len(next(iter(block.values())))
            while start < length:
                size, found = sweep({name: value[start:] for name, value in block.items()})
                results = results or {n: v.new_empty(count, *v.shape[1:]) for n, v in found.items()}
                _check_alike(results, found)
                for name, value in found.items():
                    results[name][done : done + size] = value
                done, start = done + size, start + size
    return results


class _Sweep:
    """Runs batches in the cheapest way that has not yet failed."""

    def __init__(self, run: Callable[[Tensors], Tensors]) -> None:
        self._run, self._ways, self._measured = run, [_EMPTY, _BUFFERS, _ALL], False
        self._size = _TRIAL

    def __call__(self, draws: Tensors) -> tuple[int, Tensors]:
        """Run the first few draws. Returns how many, and their results."""
        handled, batch = sys.exception(), {name: v[: self._size] for name, v in draws.items()}
        while self._ways:
            try:
                return len(next(iter(batch.values()))), self._together(batch)
            except Exception as error:  # a fault of the model's own comes up again in a plain run
                if is_interrupt(error, handled):
                    raise
                self._ways.pop(0)
        found = self._run({name: value[0] for name, value in draws.items()})
        return 1, {name: value[None] for name, value in found.items()}

    def _together(self, draws: Tensors) -> Tensors:
        """Each path repeats the same random numbers, so that a random branch is not biased."""
        pending = torch.ones(len(next(iter(draws.values()))), dtype=torch.bool)
        state, others, results = torch.get_rng_state(), _other_generators(), dict[str, Any]()
        for _ in range(_MOST_PATHS):
            torch.set_rng_state(state)
            mode = _Batching(self._ways[0], pending.clone(), not self._measured)
            with quiet_vmap(), plain_dirichlet():
                batch = torch.vmap(mode.call, in_dims=(None, 0, 0), randomness="different")
                found = batch(self._run, draws, torch.zeros(len(pending)))
            if mode.raised:
                raise NotImplementedError("The model catches an error, which only some draws have.")
            if _other_generators() != others:
                raise NotImplementedError("The model draws random numbers outside torch.")
            _check_alike(results or found, found)
            for name, value in found.items():
                here = mode.following.view(-1, *[1] * (value.dim() - 1))
                results[name] = (
                    torch.where(here, value, results[name]) if name in results else value
                )
            pending &= ~mode.following
            if not pending.any():
                break
        else:
            raise NotImplementedError("The draws take too many paths through the model.")
        if not self._measured:
            kept = sum(value[0].numel() for value in (*draws.values(), *results.values()))
            self._size, self._measured = max(_ELEMENTS // (kept + mode.largest), 1), True
            self._size *= 1 + len(results) // _MANY_SITES
        return results


class _Batching(ErrorWatch):
    """Stands in, during one run under ``vmap``, for the operations that it cannot follow.

    :param reach: which new tensors get a value for each draw, so that they can be written to.
    :param following: the draws to follow. Those that leave the first one's path are cleared.
    """

    def __init__(self, reach: int, following: torch.Tensor, measure: bool) -> None:
        super().__init__()
        self.reach, self.following, self.measure = reach, following, measure
        #: If measured, the most elements that one draw has in any value.
        self.largest = 0

    def call(self, run: Callable, draw: Tensors, zero: torch.Tensor) -> Tensors:
        self.zero = zero
        with self:
            return run(draw)

    def apply(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        if name == "__bool__" and (values := across_batch(args[0])) is not None:
            choices = values.reshape(len(self.following)).bool()
            choice = bool(choices[self.following][0])
            self.following = self.following & (choices == choice)
            return choice
        if name == "__getitem__" and _is_batched_scalar(args[1]):  # torch would call item()
            return func(args[0], args[1][None])[0]
        if name == "__setitem__" and _is_batched_mask(args[1]) and not getattr(args[2], "ndim", 0):
            mask = pad_right(args[1], args[0].dim() - args[1].dim())
            return args[0].copy_(torch.where(mask, args[2], args[0]))
        if (smooth := by_softplus(func, args, kwargs)) is not None:
            return smooth
        if func is torch.bernoulli and len(args) == 1 and not kwargs and _are_chances(args[0]):
            chances = args[0]  # torch's own sampler takes three times as long
            return (torch.rand(chances.shape, dtype=chances.dtype) < chances).to(chances.dtype)
        if func == _DATA:
            return args[0].detach()
        if name == "binomial":  # its rule for vmap sizes the result by the counts alone
            args = tuple(map(self._spread, args))
        if name == "new" and (values := across_batch(args[0])) is not None:
            args = values, *args[1:]  # it reads only the type, which torch 2.4 cannot under vmap
        result = func(*args, **(kwargs or {}))
        if name in _FRESH or self._may_be_filled(name, result, args):
            result = self._spread(result)
        if self.measure and isinstance(result, torch.Tensor) and across_batch(result) is not None:
            self.largest = max(self.largest, result.numel())
        return result

    def _may_be_filled(self, name: str, result: Any, args: tuple) -> bool:
        if not (self.reach and isinstance(result, torch.Tensor) and result.is_floating_point()):
            return False
        if self.reach == _BUFFERS:
            return name in _FILLED
        return is_own_memory(result) and not any(result is argument for argument in args)

    def _spread(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor + self.zero.to(tensor.dtype) if across_batch(tensor) is None else tensor


def _is_batched_scalar(index: Any) -> bool:
    scalar = isinstance(index, torch.Tensor) and index.dim() == 0 and index.dtype != torch.bool
    return scalar and across_batch(index) is not None


def _is_batched_mask(index: Any) -> bool:
    mask = isinstance(index, torch.Tensor) and index.dtype == torch.bool
    return mask and across_batch(index) is not None


def _are_chances(tensor: torch.Tensor) -> bool:
    """If not, torch is left to refuse them."""
    values = across_batch(tensor)
    if values is None or not values.numel() or values.dtype not in (torch.float32, torch.float64):
        return False
    least, most = values.aminmax()
    return bool(least >= 0 and most <= 1)


def _other_generators() -> Any:
    legacy: Any = np.random.get_state()
    return random.getstate(), legacy[1].tobytes(), legacy[2:]


def _check_alike(first: Tensors, other: Tensors) -> None:
    for name in first.keys() | other.keys():
        if name not in first or name not in other or first[name].shape[1:] != other[name].shape[1:]:
            raise ValueError(
                f"Site {name!r} is missing from some draws or changes its shape, so its values "
                "cannot be stacked. Have the model give it one shape in every run."
            )
