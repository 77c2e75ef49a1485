"""Short Fourier transforms, and the complex products that go with them, on the tape.

A complex value has a last dimension of size two.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..record.nodes import Node, op_name
from ..tape import Tape
from .matrices import matmul

_MOST_TERMS = 1 << 17  # of a transform written as a matrix; a longer one repays a call of torch


def of_complex(t: Tape, node: Node, value_of: Callable[[Any], Any]) -> Any:
    """Any other operation on complex values is left to torch."""
    name = op_name(node.op)
    if name in ("_fft_c2r", "_fft_r2c", "_fft_c2c"):
        return _transform(t, node, value_of(node.args[0]))
    if name == "mul" and all(getattr(x, "dtype", torch.bool).is_complex for x in node.args):
        (a, b), (c, d) = (_parts(x, value_of) for x in node.args)
        parts = t.sub(t.mul(a, c), t.mul(b, d)), t.add(t.mul(a, d), t.mul(b, c))
        return np.stack([t.elements(part) for part in parts], -1)
    raise NotImplementedError


def _parts(x: Any, value_of: Callable[[Any], Any]) -> tuple[Any, Any]:
    both = value_of(x) if type(x) is Node else torch.view_as_real(x.resolve_conj()).double().numpy()
    return both[..., 0], both[..., 1]


def _transform(t: Tape, node: Node, x: Any) -> Any:
    """It is linear, so torch's answers for the unit vectors are its matrix."""
    source, dims, *options = node.args
    if list(dims) != [len(source.shape) - 1] or 2 * x.size * node.shape[-1] > _MOST_TERMS:
        raise NotImplementedError
    size = source.shape[-1] * (1 + source.dtype.is_complex)
    units = torch.eye(size, dtype=torch.float64)
    units = torch.view_as_complex(units.view(size, -1, 2)) if source.dtype.is_complex else units
    images = node.op(units, [1], *options)
    images = torch.view_as_real(images) if images.is_complex() else images
    found = matmul(t, x.reshape(-1, size), images.reshape(size, -1).numpy())
    return found.reshape(node.shape + (2,) * node.dtype.is_complex)
