"""The graph: aten operations without mutation, whose other arguments are constants."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from math import prod
from typing import Any

import torch

from ...upstream.of_torch import is_symbolic_zero

aten: Any = torch.ops.aten
_NO_OPTIONS: dict[str, Any] = {}


class Node:
    """One value. An input has no ``op``; an operation with several results has no ``dtype``."""

    __slots__ = ("op", "args", "shape", "dtype", "kwargs", "parents")

    def __init__(
        self, op: Any, args: tuple, shape: tuple[int, ...], dtype: Any, kwargs: Any = None
    ) -> None:
        self.op, self.args, self.shape, self.dtype = op, args, shape, dtype
        self.kwargs: dict[str, Any] = kwargs or _NO_OPTIONS
        self.parents = nodes_in((*args, *kwargs.values()) if kwargs else args)

    @property
    def size(self) -> int:
        return prod(self.shape)


def nodes_in(arguments: Iterable[Any]) -> list[Node]:
    found = []
    for argument in arguments:
        if type(argument) is Node:
            found.append(argument)
        elif type(argument) in (list, tuple):
            found += [item for item in argument if type(item) is Node]
    return found


def put(base: torch.Tensor, cells: Any, values: torch.Tensor) -> torch.Tensor:
    """The operation that stands for a write through a view: ``cells`` index the flat base."""
    return base.put(torch.as_tensor(cells), values)


class Graph:
    """The nodes that ``outputs`` need, parents first. An output may be a constant tensor."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Any]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        self.nodes = _sort((o for o in outputs if type(o) is Node), set(inputs))

    def last_uses(self) -> dict[Node, Node | None]:
        """The last node to read each value; ``None`` for the outputs."""
        last: dict[Node, Node | None] = {p: node for node in self.nodes for p in node.parents}
        return last | {o: None for o in self.outputs if type(o) is Node}


def substitute(argument: Any, replace: Callable[[Any], Any], kind: Any = Node) -> Any:
    """Apply ``replace`` to every ``kind`` within nested arguments."""
    if isinstance(argument, kind):
        return replace(argument)
    if type(argument) in (list, tuple):
        return type(argument)([substitute(item, replace, kind) for item in argument])
    if type(argument) is dict and argument:
        return {key: substitute(item, replace, kind) for key, item in argument.items()}
    return argument


def op_name(op: Any) -> str:
    return op.__name__.split(".")[0]


@cache
def is_pointwise(op: Any) -> bool:
    return torch.Tag.pointwise in getattr(op, "tags", ())


@cache
def is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(op, "tags", ())


def argument(node: Node, position: int, name: str, default: Any = None) -> Any:
    return node.args[position] if position < len(node.args) else node.kwargs.get(name, default)


def unbroadcast(tensor: torch.Tensor) -> torch.Tensor:
    """A view without the repeats that ``expand`` made."""
    for dim, stride in enumerate(tensor.stride()):
        if stride == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def snapshot(tensor: torch.Tensor) -> torch.Tensor:
    """A private copy of a constant, stored once along each dimension in which it repeats."""
    if tensor.layout != torch.strided:
        return tensor.detach().to_sparse_coo().coalesce()
    if is_symbolic_zero(tensor):
        return torch.zeros((), dtype=tensor.dtype).expand(tensor.shape)
    if not tensor.dim():
        return tensor.detach().clone()
    core = unbroadcast(tensor.detach())
    for dim, size in enumerate(core.shape):
        if size > 1 and torch.equal(core, core.narrow(dim, 0, 1).expand_as(core)):
            core = core.narrow(dim, 0, 1)
    return core.clone(memory_format=torch.contiguous_format).expand(tensor.shape)


def _sort(roots: Iterable[Node], done: set[Node]) -> list[Node]:
    order = []
    for root in roots:
        if root in done:
            continue
        done.add(root)
        stack = [(root, iter(root.parents))]
        while stack:
            for parent in stack[-1][1]:
                if parent not in done:
                    done.add(parent)
                    stack.append((parent, iter(parent.parents)))
                    break
            else:
                order.append(stack.pop()[0])
    return order
