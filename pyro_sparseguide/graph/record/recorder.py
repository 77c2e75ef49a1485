"""Record the aten operations of one run as a graph.

Only operations that depend on the inputs are kept; all else is folded into constants. Values are
tracked by their storage, so writes in place, through any view, become ordinary operations.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from math import prod
from typing import Any

import numpy as np
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode

from ...upstream import of_torch
from .nodes import Graph, Node, aten, is_random, op_name, put, snapshot, substitute

_SHAPE_ONLY = {
    *("empty_like", "full_like", "ones_like", "zeros_like", "is_same_size"),
    *("new_empty", "new_empty_strided", "new_full", "new_ones", "new_zeros"),
}
_NOT_PLAIN = {*_SHAPE_ONLY, "_linalg_check_errors", "_local_scalar_dense", "as_strided"}
_TICK = 1000  # operations between two reports of progress
_DESCRIBED: dict[int, tuple[str, bool, bool, bool]] = {}  # by id: an operation's hash is Python
_LEAVE_TORCH = {"numpy", "tolist", "__array__", "__dlpack__"}


@dataclass
class Recording:
    """A graph, and why it may hold only at the point where it was recorded."""

    graph: Graph
    #: Pairs of a node and the value that it must have everywhere, from argument validation.
    checks: list[tuple[Node, Any]]
    #: Pairs of a node and the value that it had when Python read it, to choose a branch.
    guards: list[tuple[Node, Any]]
    #: What the function does that a graph cannot repeat, in words; empty if nothing.
    obstacle: str = ""
    #: Whether derivatives may flow through code that the graph does not show.
    opaque: bool = False


def record(
    function: Callable[..., Sequence[Any]],
    inputs: Sequence[torch.Tensor],
    tick: Callable[[int], None] | None = None,
) -> Recording:
    """Run ``function(*inputs)``. It may also reach the inputs as tensors that it already holds.

    :param tick: is told now and then how many operations have been recorded.
    """
    recorder = _Recorder(tick)
    nodes = [recorder.define(x, Node(None, (), tuple(x.shape), x.dtype)) for x in inputs]
    with _ExitWatcher(recorder), recorder:
        outputs = function(*inputs)
    graph = Graph(nodes, [recorder.read(output) for output in outputs])
    if recorder.drew and any(is_random(node.op) for node in graph.nodes):
        recorder.obstruct("it draws random numbers of its own")
    return Recording(graph, recorder.checks, recorder.guards, recorder.obstacle, recorder.opaque)


def _storage(tensor: torch.Tensor) -> int:
    return of_torch.storage_address(tensor) if tensor.layout is torch.strided else -id(tensor)


def _geometry(tensor: torch.Tensor) -> tuple:
    if tensor.layout is not torch.strided:
        return ()
    return tensor.shape, tensor.stride(), tensor.storage_offset()


@dataclass(slots=True)
class _Buffer:
    """A storage that depends on the inputs: its contents, and the views known to be current."""

    keepsake: Any  # keeps the storage's address from being reused, but not its memory
    geometry: tuple
    base: Any
    views: dict[tuple, Node] = field(default_factory=dict)

    def cells(self, view: torch.Tensor) -> Any:
        """Where each element of ``view`` lies in the flattened base; negative if outside it."""
        shape, strides, offset = self.geometry
        if strides == _contiguous(shape):
            cells = view.storage_offset() - offset
            for size, stride in zip(view.shape, view.stride()):
                cells = np.add.outer(cells, np.arange(size) * stride)
            return np.where(cells < prod(shape), cells, -1)
        table = torch.full((view.untyped_storage().nbytes() // view.element_size(),), -1)
        base = table.as_strided(*self.geometry)
        base.copy_(torch.arange(base.numel()).view(base.shape))
        return table.as_strided(*_geometry(view)).numpy().copy()


class _Recorder(of_torch.DispatchMode):
    """Runs each operation, and notes it as a node if it depends on the inputs."""

    def __init__(self, tick: Callable[[int], None] | None) -> None:
        super().__init__()
        self.tick, self.count, self.drew = tick, 0, False
        self.buffers: dict[int, _Buffer] = {}
        self.constants: dict[int, dict[tuple, tuple[torch.Tensor, torch.Tensor]]] = {}
        self.checks: list[tuple[Node, Any]] = []
        self.guards: list[tuple[Node, Any]] = []
        self.obstacle, self.opaque = "", False

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        name, random, writes, dynamic = _DESCRIBED.get(id(op)) or _describe(op)
        try:
            if not (kwargs or random or writes or dynamic or name in _NOT_PLAIN):
                return self._plain(op, args)
            return self._careful(op, args, kwargs)
        except (torch.linalg.LinAlgError, IndexError):
            self.obstruct("it catches an error")  # or else there will be no recording
            raise

    def _careful(self, op: Any, args: tuple, kwargs: Any) -> Any:
        name, random, writes, dynamic = _DESCRIBED[id(op)]
        kwargs, self.drew = kwargs or {}, self.drew or random
        tensors: list[torch.Tensor] = []
        substitute((args, kwargs), tensors.append, torch.Tensor)
        live = any(_storage(t) in self.buffers for t in tensors) and name not in _SHAPE_ONLY
        # Autograd works out the shapes of its symbolic zeros on the meta device.
        if not (live or random) or kwargs.get("device") == torch.device("meta"):
            if writes:
                self.constants.pop(_storage(kwargs.get("out", tensors[0])), None)
            return op(*args, **kwargs)
        operands, options = substitute((args, kwargs), self.read, torch.Tensor)
        if writes:
            return self._write(op, args, kwargs, operands, options)
        result = op(*args, **kwargs)
        if dynamic:
            self._note_shape(name, operands)
        if name == "_linalg_check_errors":
            self.checks.append((operands[0], 0))
        elif name == "_local_scalar_dense" and operands[0].op is of_torch.IS_ALL_TRUE:
            self.checks.append((operands[0].args[0], True))
        elif name == "_local_scalar_dense" and isinstance(result, int):  # also a truth value
            self.guards.append((operands[0], result))
        elif name != "as_strided":  # read() rebuilds such a view from the storage
            self._note(op, operands, options, result)
        return result

    def _plain(self, op: Any, args: tuple) -> Any:
        """The same for nearly all operations, which need none of that care. A loop has millions."""
        operands, constants, live = list(args), [], False
        for k, x in enumerate(args):
            if isinstance(x, torch.Tensor):
                if buffer := self.buffers.get(_storage(x)):
                    operands[k], live = buffer.views.get(_geometry(x)) or self.read(x), True
                else:
                    constants.append(k)
            elif type(x) in (list, tuple):
                tensors = (item for item in x if isinstance(item, torch.Tensor))
                live = live or any(_storage(item) in self.buffers for item in tensors)
                constants.append(k)
        result = op(*args)
        if live:
            for k in constants:
                operands[k] = substitute(args[k], self.read, torch.Tensor)
            self._note(op, tuple(operands), None, result)
        return result

    def _note(self, op: Any, operands: tuple, options: Any, result: Any) -> None:
        if isinstance(result, torch.Tensor):
            self.define(result, Node(op, operands, tuple(result.shape), result.dtype, options))
        elif isinstance(result, list | tuple):
            whole = Node(op, operands, (), None, options)
            for i, part in enumerate(result):
                if isinstance(part, torch.Tensor):
                    item = Node(operator.getitem, (whole, i), tuple(part.shape), part.dtype)
                    self.define(part, item)
        elif result is not None:
            self.leave("it reads a latent value as a Python number")
        self.count += 1
        if self.tick and not self.count % _TICK:
            self.tick(self.count)

    def obstruct(self, reason: str) -> None:
        self.obstacle = self.obstacle or reason

    def leave(self, reason: str) -> None:
        """A value left torch. Where autograd is off, a custom backward pass may bring it back."""
        self.obstruct(reason)
        self.opaque |= not torch.is_grad_enabled()

    def define(self, tensor: torch.Tensor, node: Node) -> Node:
        key, geometry = _storage(tensor), _geometry(tensor)
        if buffer := self.buffers.get(key):
            return buffer.views.setdefault(geometry, node)
        keepsake = StorageWeakRef(tensor.untyped_storage()) if geometry else tensor
        self.buffers[key] = _Buffer(keepsake, geometry, node, {geometry: node})
        return node

    def read(self, tensor: torch.Tensor) -> Any:
        """The node that holds this tensor's present value, or a copy if it is a constant."""
        key, geometry = _storage(tensor), _geometry(tensor)
        buffer = self.buffers.get(key)
        if buffer is None:
            known = self.constants.setdefault(key, {})
            if geometry not in known:
                known[geometry] = tensor, snapshot(tensor)
            return known[geometry][1]
        if geometry not in buffer.views:
            node = buffer.base
            if geometry != buffer.geometry:
                cells = buffer.cells(tensor)
                if (cells < 0).any():
                    self.obstruct("a parameter shares its memory with another tensor")
                    self.opaque, cells = True, cells.clip(min=0)
                picked = node, torch.as_tensor(cells)
                node = Node(aten.take.default, picked, tuple(tensor.shape), tensor.dtype)
            buffer.views[geometry] = node
        return buffer.views[geometry]

    def _note_shape(self, name: str, operands: tuple) -> None:
        masks = operands[1] if name == "index" else None
        if masks is None or any(type(m) is Node and m.dtype == torch.bool for m in masks):
            self.obstruct("the shape of a tensor depends on a latent value")

    def _write(self, op: Any, args: tuple, kwargs: dict, operands: tuple, options: dict) -> Any:
        name, random, *_ = _DESCRIBED[id(op)]
        target, pure = args[0], _pure_version(op)
        if pure is None and not random:
            self.obstruct(f"it uses {op} in place")
            self.opaque = True
            return op(*args, **kwargs)
        if _storage(target) not in self.buffers:
            whole = target.new_empty(0).set_(target.untyped_storage())
            keepsake = StorageWeakRef(target.untyped_storage())
            base = target if target.is_contiguous() and target.numel() == len(whole) else whole
            self.buffers[_storage(target)] = _Buffer(keepsake, _geometry(base), snapshot(base))
        result = op(*args, **kwargs)
        shape, dtype = tuple(target.shape), target.dtype
        if name in ("copy_", "fill_") and type(operands[1]) is Node:
            node = operands[1]
            if node.dtype != dtype:
                node = Node(of_torch.TO_COPY, (node,), node.shape, dtype, {"dtype": dtype})
            if node.shape != shape:
                node = Node(aten.expand.default, (node, list(shape)), shape, dtype)
        elif name in ("copy_", "fill_", "zero_"):
            node = Node(aten.clone.default, (snapshot(target),), shape, dtype)
        else:
            node = Node(pure or op, operands, shape, dtype, options)
        if torch.Tag.inplace_view not in op.tags:
            self._store(target, node)
        self.define(target, node)
        return result

    def _store(self, target: torch.Tensor, node: Node) -> None:
        buffer = self.buffers[_storage(target)]
        buffer.views = {}
        if _geometry(target) == buffer.geometry:
            buffer.base = node
        else:
            parts = buffer.base, buffer.cells(target), node
            buffer.base = Node(put, parts, tuple(buffer.geometry[0]), node.dtype)


class _ExitWatcher(TorchFunctionMode):
    """Sees the ways out of torch that dispatch no operation."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _LEAVE_TORCH:
            if _storage(args[0]) in self.recorder.buffers:
                self.recorder.leave("it passes a latent value out of torch")
        return func(*args, **(kwargs or {}))


def _describe(op: Any) -> tuple[str, bool, bool, bool]:
    """Its name; whether it is random, writes, or has a result whose shape depends on values."""
    dynamic = torch.Tag.dynamic_output_shape in op.tags
    _DESCRIBED[id(op)] = op_name(op), is_random(op), of_torch.schema(op).is_mutable, dynamic
    return _DESCRIBED[id(op)]


@cache
def _contiguous(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(prod(shape[k + 1 :]) for k in range(len(shape)))


@cache
def _pure_version(op: Any) -> Any:
    """The overload that takes the same arguments as an in-place one and returns a new tensor."""

    def signature(overload: Any) -> list[str]:
        return [str(a.type) for a in of_torch.schema(overload).arguments]

    packet = getattr(aten, op_name(op).removesuffix("_"), None)
    for overload in (getattr(packet, name) for name in (packet.overloads() if packet else ())):
        if not of_torch.schema(overload).is_mutable and signature(overload) == signature(op):
            return overload
    return None
