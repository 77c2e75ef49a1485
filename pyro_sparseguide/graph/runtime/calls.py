"""Run and differentiate the foreign operations, through torch, between the interpreter's sweeps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ...upstream.of_torch import quiet_vmap
from ..compile.plan import Call
from ..rules.foreign import Product
from .dense_products import dense_product

_VALUES, _ADJOINTS = slice(0, 1), slice(1, 2)
_TANGENTS, _ADJOINT_TANGENTS = slice(2, None, 2), slice(3, None, 2)
_FORWARDS, _BACKWARDS = slice(0, None, 2), slice(1, None, 2)  # each with its tangents


def make_calls(calls: list[Call], layers: torch.Tensor, backwards: bool) -> Iterator[None]:
    """Make each call, then if wanted differentiate each in reverse, pausing after every one.

    :param layers: the arena's, with shape ``(batches, layers, rows, lanes)``.
    """
    batches, depth, _, lanes = layers.shape

    def read(which: slice, rows: np.ndarray) -> torch.Tensor:
        """With shape ``(layers, points * instances, size)``."""
        picked = layers[:, which].index_select(2, torch.from_numpy(rows).view(-1))
        return picked.permute(1, 0, 3, 2).reshape(picked.shape[1], -1, rows.shape[1])

    def write(which: slice, rows: np.ndarray, found: torch.Tensor, add: bool) -> None:
        store = layers[:, which].index_add_ if add else layers[:, which].index_copy_
        found = found.detach().reshape(-1, batches, lanes, rows.size).permute(1, 0, 3, 2)
        store(2, torch.from_numpy(rows).view(-1).long(), found)

    made, tangents = list[tuple[Call, Any, Any]](), depth > 2
    for call in calls:
        if isinstance(call.function, Product):
            _multiply(call, layers.numpy()[:, _FORWARDS], False)
            made.append((call, None, None))
            yield
            continue
        with torch.inference_mode(False), torch.set_grad_enabled(backwards):
            x = read(_VALUES, call.inputs)[0].requires_grad_(backwards)
            y = call.function(x)
            write(_VALUES, call.outputs, y, False)
            if tangents:
                probe = torch.zeros_like(y, requires_grad=True)
                pulled = _pull([y], [probe], x, True)  # linear in the probe
                pushed = _pull_each([pulled], [read(_TANGENTS, call.inputs)], probe)
                write(_TANGENTS, call.outputs, pushed, False)
        made.append((call, x, y))
        yield
    for call, x, y in reversed(made if backwards else ()):
        if isinstance(call.function, Product):
            _multiply(call, layers.numpy()[:, _BACKWARDS], True)
            yield
            continue
        with torch.inference_mode(False), torch.enable_grad():
            pulled = _pull([y], [read(_ADJOINTS, call.outputs)[0]], x, tangents)
            write(_ADJOINTS, call.inputs, pulled, True)
            if tangents:
                seeds = [read(_TANGENTS, call.inputs), read(_ADJOINT_TANGENTS, call.outputs)]
                write(_ADJOINT_TANGENTS, call.inputs, _pull_each([pulled, y], seeds, x), True)
        yield


def _multiply(call: Call, layers: np.ndarray, backwards: bool) -> None:
    """All layers, points and instances go through one product of two matrices."""
    matrix, (read, written) = call.function.matrix, (call.inputs.T, call.outputs.T)
    if backwards:
        matrix, read, written = matrix.T, written, read
    by_row = layers.transpose(2, 0, 1, 3)
    x = by_row[read]
    with np.errstate(all="ignore"):
        y = dense_product(matrix, x.reshape(len(x), -1)).reshape(len(matrix), *x.shape[1:])
        if not backwards:
            by_row[written] = y
        elif np.bincount(written.ravel() - written.min()).max() == 1:
            by_row[written] += y
        else:
            np.add.at(by_row, written, y)


def _pull(outputs: list, seeds: Any, x: torch.Tensor, again: bool = False) -> torch.Tensor:
    pairs, found = [(y, seed) for y, seed in zip(outputs, seeds) if y.requires_grad], None
    if pairs:
        ends, weights = zip(*pairs)
        (found,) = torch.autograd.grad(ends, x, weights, True, again, allow_unused=True)
    return torch.zeros_like(x) if found is None else found


def _pull_each(outputs: list, seeds: list[torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    """The same for seeds with a further dimension in front."""
    if len(seeds[0]) > 2:  # vmap costs as much as two calls
        try:
            with quiet_vmap():
                return torch.vmap(lambda *some: _pull(outputs, some, x))(*seeds)
        except RuntimeError:
            pass
    return torch.stack([_pull(outputs, some, x) for some in zip(*seeds)])
