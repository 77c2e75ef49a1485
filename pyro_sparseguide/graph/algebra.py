"""Rebuild a graph so that it does less arithmetic.

Distributions broadcast their parameters before they use them, and autograd multiplies by many
ones. The builder undoes both: it computes on unexpanded operands, gathers small factors before
they meet a large one, takes them out of sums, and shares equal nodes.
"""

import operator
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import torch

from .nodes import (
    Graph,
    Node,
    argument,
    aten,
    is_pointwise,
    is_random,
    op_name,
    substitute,
    unbroadcast,
)

F64 = torch.float64
_RESHAPES = {"view", "_unsafe_view", "reshape", "_reshape_alias", "squeeze", "unsqueeze"}
_COPIES = {"alias", "clone", "detach", "lift_fresh", "lift_fresh_copy"}
_SPLIT = {aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor}
_SUM_DEPTH = 8  # how far a sum is pushed into its operand


def shape_of(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def size_of(value: Any) -> int:
    return prod(shape_of(value))


def made_by(value: Any, op: Any) -> bool:
    return type(value) is Node and value.op is op


class Builder:
    """Makes nodes. A value is a node, a constant tensor or a Python number; reals are float64."""

    def __init__(self) -> None:
        self._made: dict[Any, Node] = {}
        self._late: set[Node] = set()  # what depends on a later input, and so is run many times
        self._doubles: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}

    def rebuild(self, graph: Graph, inputs: Sequence[Node] | None = None) -> Graph:
        """The same function, reading from ``inputs`` if they are given."""
        inputs = inputs or [Node(None, (), n.shape, _widen(n.dtype)) for n in graph.inputs]
        new: dict[Node, Any] = dict(zip(graph.inputs, inputs))
        self._late.update(node for node in inputs[1:] if node.op is None)

        def translate(value: Any) -> Any:
            if type(value) is Node:
                return new[value]
            return _widen(value) if isinstance(value, torch.dtype) else self._double(value)

        for old in graph.nodes:
            args, kwargs = substitute(
                (old.args, old.kwargs), translate, (Node, torch.Tensor, torch.dtype)
            )
            new[old] = self.rewrite(Node(old.op, args, old.shape, _widen(old.dtype), kwargs))
        return Graph(inputs, [translate(o) for o in graph.outputs])

    def rewrite(self, node: Node) -> Any:
        name, args = op_name(node.op), node.args
        if name in _COPIES or name == "_to_copy" and args[0].dtype == node.dtype:
            return args[0]
        if name in _RESHAPES or name in ("permute", "transpose", "t") and _one_long(node.shape):
            return self.reshape(args[0], node.shape)
        if name in ("slice", "permute") and _is_identity(node):
            return args[0]
        if name == "expand":
            return self.expand(args[0], node.shape)
        if name in ("sum", "mean") and node.dtype == args[0].dtype == F64 and size_of(args[0]):
            rank = len(args[0].shape)
            dims = [d % rank for d in argument(node, 1, "dim") or range(rank)] if rank else []
            total = self.reshape(self.sum(args[0], sorted(dims)), node.shape)
            return total if name == "sum" else self.mul(total, node.size / size_of(args[0]))
        if name == "stack" and all(part.dtype == node.dtype for part in args[0]):
            dim = argument(node, 1, "dim", 0) % len(node.shape)
            shape = [1 if d == dim else size for d, size in enumerate(node.shape)]
            parts = [self.reshape(part, shape) for part in args[0]]
            return self.emit(aten.cat.default, (parts, dim), node.shape, node.dtype)
        if name == "bmm" and type(args[1]) is not Node and len(core(args[1])) == 1:
            rows = self.reshape(args[0], (prod(node.shape[:2]), args[1].shape[1]))
            shape = [rows.shape[0], node.shape[2]]
            return self.reshape(
                self.emit(aten.mm.default, (rows, args[1][0]), shape, F64), node.shape
            )
        if name in ("sigmoid_backward", "tanh_backward", "softplus_backward"):
            return self.expand(self.mul(args[0], self._slope(name, *args[1:])), node.shape)
        if is_pointwise(node.op) and node.dtype is not None:
            return self.expand(self._arithmetic(node), node.shape)
        return self.emit(node.op, args, node.shape, node.dtype, node.kwargs)

    def _slope(self, name: str, x: Any, beta: float = 1.0, threshold: float = 0.0) -> Any:
        """An activation's derivative as a factor of its own, which many products can share."""
        if name == "softplus_backward":
            return self.map(aten.sigmoid.default, self.mul(x, beta))
        first = self.add(x, 1.0) if name == "tanh_backward" else x
        return self.mul(first, self.map(aten.sub.Tensor, torch.ones((), dtype=F64), x))

    def _arithmetic(self, node: Node) -> Any:
        name, args = op_name(node.op), node.args
        if name == "eq" and args[0] is args[1]:  # a Delta's density at its own value
            return torch.tensor(True)
        if _is_plain(node):
            if name in ("add", "sub", "rsub"):
                a, b = args[::-1] if name == "rsub" else args
                return self.add(a, b if name == "add" else self.mul(b, -1.0))
            if name in ("mul", "neg"):
                return self.mul(args[0], args[1] if name == "mul" else -1.0)
            if name == "div" and (type(args[1]) is not Node or core(args[1]).size < node.size):
                return self.mul(args[0], self.map(aten.reciprocal.default, args[1]))
            if name == "pow" and type(args[1]) is not Node and size_of(core(args[1])) == 1:
                power = float(core(args[1]))
                if power in (0, 1):
                    return args[0] if power else 1.0
            if name == "log" and made_by(core(args[0]), aten.exp.default):
                return core(args[0]).args[0]
        return self.map(node.op, *args, dtype=node.dtype, kwargs=node.kwargs)

    def emit(self, op: Any, args: tuple, shape: Any, dtype: Any, kwargs: Any = None) -> Any:
        """A node as it stands, shared with an equal one; a tensor if it has no parents."""
        node = Node(op, args, tuple(shape), dtype, kwargs or {})
        if next(node.parents(), None) is None and not is_random(op):
            return op(*args, **node.kwargs)
        key = (op, _key(args), _key(list(node.kwargs.items())), is_random(op) and id(node))
        node = self._made.setdefault(key, node)
        if self._late and not self._late.isdisjoint(node.parents()):
            self._late.add(node)
        return node

    def map(self, op: Any, *args: Any, dtype: Any = F64, kwargs: Any = None) -> Any:
        """A pointwise operation, done once for each distinct element."""
        if all(isinstance(a, int | float) for a in args):
            return op(*(torch.tensor(a, dtype=F64) for a in args)).item()
        shape = np.broadcast_shapes(*map(shape_of, args))
        cores = tuple(map(core, args))
        inner = np.broadcast_shapes(*map(shape_of, cores))
        return self.expand(self.emit(op, cores, inner, dtype, kwargs), shape)

    def expand(self, value: Any, shape: Sequence[int]) -> Any:
        if type(value) is not Node:
            value = value if isinstance(value, torch.Tensor) else torch.tensor(value, dtype=F64)
            return value.expand(tuple(shape))
        if value.shape == tuple(shape):
            return value
        value = core(value)
        if value.size == prod(shape):
            return self.reshape(value, shape)
        return self.emit(aten.expand.default, (value, list(shape)), shape, value.dtype)

    def reshape(self, value: Any, shape: Sequence[int]) -> Any:
        if type(value) is not Node:
            return self.expand(value, shape_of(value)).reshape(tuple(shape))
        if value.op is aten.reshape.default:
            value = value.args[0]
        if value.shape == tuple(shape):
            return value
        long = [size for size in value.shape if size != 1]
        if value.op is aten.expand.default and long == [size for size in shape if size != 1]:
            small = value.args[0]
            padded = (1,) * (len(value.shape) - len(small.shape)) + small.shape
            kept = iter(c for c, size in zip(padded, value.shape) if size != 1)
            inner = [1 if size == 1 else next(kept) for size in shape]
            return self.expand(self.reshape(small, inner), shape)
        return self.emit(aten.reshape.default, (value, list(shape)), shape, value.dtype)

    def mul(self, a: Any, b: Any) -> Any:
        shape = np.broadcast_shapes(shape_of(a), shape_of(b))
        a, b = _larger_first(a, b)
        if type(a) is not Node:
            return self.expand(a * b, shape)
        if type(b) is float and b == 1:
            return self.expand(a, shape)
        if type(b) is Node and b in self._late and a not in self._late and b.size == a.size:
            a, b = b, a
        if a.op is aten.mul.Tensor and _is_plain(a):
            early = not any(type(x) is Node and x in self._late for x in (a.args[1], b))
            inner = np.broadcast_shapes(shape_of(a.args[1]), shape_of(b))
            fixed = Node not in (type(a.args[1]), type(b))
            if prod(inner) < a.size or fixed or early and a in self._late:
                return self.expand(self.mul(a.args[0], self.mul(a.args[1], b)), shape)
        return self.expand(self.map(aten.mul.Tensor, a, b), shape)

    def add(self, a: Any, b: Any) -> Any:
        shape = np.broadcast_shapes(shape_of(a), shape_of(b))
        a, b = _larger_first(a, b)
        if type(a) is not Node:
            return self.expand(a + b, shape)
        if type(b) is float and b == 0:
            return self.expand(a, shape)
        if a is b:
            return self.expand(self.mul(a, 2.0), shape)
        for plus, minus in ((a, b), (b, a)):
            if _is_negation(minus) and type(plus) is not float:
                return self.expand(self.map(aten.sub.Tensor, plus, minus.args[0]), shape)
        return self.expand(self.map(aten.add.Tensor, a, b), shape)

    def sum(self, value: Any, dims: Sequence[int], depth: int = _SUM_DEPTH) -> Any:
        """Sum over ``dims``, which are kept with size one."""
        full = shape_of(value)
        shape = [1 if d in dims else size for d, size in enumerate(full)]
        value = core(value)
        value = self.reshape(value, (1,) * (len(full) - len(shape_of(value))) + shape_of(value))
        repeats = prod(full[d] for d in dims if value.shape[d] == 1)
        total = self._sum_core(value, [d for d in dims if value.shape[d] > 1], depth)
        return self.expand(self.mul(total, float(repeats)), shape)

    def _sum_core(self, value: Any, dims: list[int], depth: int) -> Any:
        if not dims:
            return value
        if type(value) is Node and depth and value.op in _SPLIT and _is_plain(value):
            a, b = (self.expand(x, value.shape) for x in value.args)
            if value.op is not aten.mul.Tensor:
                sign = 1.0 if value.op is aten.add.Tensor else -1.0
                a, b = self.sum(a, dims, depth - 1), self.sum(b, dims, depth - 1)
                return self.add(a, self.mul(b, sign))
            factor = shape_of(value.args[1])
            if all(((1,) * len(value.shape) + factor)[d - len(value.shape)] == 1 for d in dims):
                return self.mul(self.sum(a, dims, depth - 1), value.args[1])
        shape = [1 if d in dims else size for d, size in enumerate(value.shape)]
        return self.emit(aten.sum.dim_IntList, (value, dims, True), shape, F64)

    def item(self, whole: Node, index: int, shape: Sequence[int]) -> Node:
        return self.emit(operator.getitem, (whole, index), shape, F64)

    def _double(self, tensor: torch.Tensor) -> torch.Tensor:
        if _widen(tensor.dtype) == tensor.dtype:
            return tensor
        if id(tensor) not in self._doubles:
            wide = core(tensor).double()
            self._doubles[id(tensor)] = tensor, wide if wide.is_sparse else wide.expand_as(tensor)
        return self._doubles[id(tensor)][1]


def _widen(dtype: Any) -> Any:
    return F64 if dtype is not None and dtype.is_floating_point else dtype


def core(value: Any) -> Any:
    """The value without its broadcast dimensions."""
    if isinstance(value, torch.Tensor):
        return value if value.is_sparse else unbroadcast(value)
    return value.args[0] if made_by(value, aten.expand.default) else value


def _larger_first(a: Any, b: Any) -> tuple[Any, Any]:
    """Two operands without broadcasting, a node first, and single constants as floats."""
    a, b = (float(v) if type(v) is not Node and size_of(v) == 1 else v for v in (core(a), core(b)))
    swap = (type(b) is Node, size_of(b)) > (type(a) is Node, size_of(a))
    return (b, a) if swap else (a, b)


def _is_plain(node: Node) -> bool:
    """Whether this is arithmetic on one or two reals, without options."""
    reals = all(getattr(value, "dtype", F64) == F64 for value in (node, *node.args))
    return reals and not node.kwargs and len(node.args) <= 2


def _is_negation(value: Any) -> bool:
    if not made_by(value, aten.mul.Tensor) or not _is_plain(value):
        return False
    return type(value.args[1]) is float and value.args[1] == -1


def _one_long(shape: Sequence[int]) -> bool:
    return sum(size != 1 for size in shape) <= 1


def _is_identity(node: Node) -> bool:
    if op_name(node.op) == "slice":
        return node.shape == shape_of(node.args[0])
    return list(node.args[1]) == list(range(len(node.shape)))


def _key(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    if isinstance(value, torch.Tensor):
        if value.is_sparse:
            return id(value)
        return value.data_ptr(), value.shape, value.stride(), value.dtype
    return type(value), value
