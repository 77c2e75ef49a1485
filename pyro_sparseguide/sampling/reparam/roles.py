"""Which coordinates are scales: those that multiply others, read from the tape.

Any answer leaves the sampler exact. A better one only makes it quicker.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ...graph.compile.rolling import Rolled
from ...graph.tape import Op, at, computed_operands, is_constant, spell
from ...model.layout import Layout

_MARGIN = 0.3  # of depth; latents of one kind differ by less, and neither scales the other
_UNBOUNDED, _PER_LOG_SIZE = 1.0, 0.2  # depth that tells latents apart where all are linked


def depths(degrees: np.ndarray, layout: Layout) -> np.ndarray:
    """How far down a hierarchy each coordinate lies, as a positive number.

    A local has few links, and tends to be an unbounded element of a large site.
    """
    sizes, unbounded = np.array([(site.size, site.is_real) for site in layout]).T
    sites = np.repeat(np.arange(len(sizes)), sizes)
    own = np.log((len(degrees) + 2) / (degrees + 1)) + _UNBOUNDED * unbounded[sites]
    return np.bincount(sites, own)[sites] / sizes[sites] + _PER_LOG_SIZE * np.log(sizes[sites])


def find_scales(tape: Rolled, depth: np.ndarray) -> np.ndarray:
    """A mask of the coordinates behind the shallower side of any product.

    A factor on a curved function of several latents, as in most likelihoods, scales none of them.
    """
    numbers = np.arange(1, len(depth) + 1)
    labels = np.column_stack([depth, depth, numbers, numbers[::-1]]).astype(np.float32)

    def forget(op: Op, own: np.ndarray) -> None:
        if op.kind not in ("fma", "sum", "disguise", "select", "abs"):
            own[own[:, 2] + own[:, 3] > len(depth) + 1, 1] = 0

    deepest, plain = forwards(tape, labels, np.maximum, forget).T[:2]
    marked = np.zeros(tape.size, bool)
    for op in reversed(tape.ops[1:]):
        own = marked[op.start : op.start + op.size]
        own = own[spell(op.detail, op.count)] if op.kind == "sum" else own
        if op.kind == "foreign":
            own = _across_call(op, own, np.logical_or, op.count)
        if own.any():
            for x in computed_operands(op):
                if not is_constant(x):
                    marked[spell(x, op.count)[own]] = True
        if op.kind == "fma" and not any(map(is_constant, op.operands[:2])):
            a, b = (spell(x, op.count) for x in op.operands[:2])
            marked[a[plain[b] > deepest[a] + _MARGIN]] = True
            marked[b[plain[a] > deepest[b] + _MARGIN]] = True
    return marked[: len(depth)]


def forwards(
    tape: Rolled,
    labels: np.ndarray,
    join: np.ufunc,
    amend: Callable[[Op, np.ndarray], None] = lambda op, own: None,
) -> np.ndarray:
    """For each element, the ``join`` of zero and the labels of the coordinates behind it."""
    found = np.zeros((tape.size, *labels.shape[1:]), labels.dtype)
    found[: len(labels)] = labels
    for op in tape.ops[1:]:
        own = found[op.start : op.start + op.size]
        parts = [found[at(x)] for x in computed_operands(op) if not is_constant(x)]
        if parts and op.kind == "sum":
            join.at(own, spell(op.detail, op.count), parts[0])
        elif parts and op.kind == "foreign":
            inputs = found[spell(op.operands[0], op.count)]
            own[:] = _across_call(op, inputs, join, op.size)
        elif parts:
            own[:] = reduce(join, parts)
        amend(op, own)
    return found


def _across_call(op: Op, labels: np.ndarray, join: np.ufunc, size: int) -> np.ndarray:
    """In each instance of a call to torch, every output depends on every input."""
    instances = op.size // op.detail.size
    joined = join.reduce(labels.reshape(instances, -1, *labels.shape[1:]), 1)
    return joined.repeat(size // instances, 0)
