"""Turn a recording into a tape: a float64 function of one flat vector."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from operator import getitem
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ..rules.foreign import Foreign, pattern, real_size
from ..rules.fourier import of_complex
from ..rules.matrices import MATRICES
from ..rules.moves import MOVES, VIEWS, move
from ..rules.pointwise import LOGICAL, PLAIN_SOFTPLUS, ROUGH, SMOOTH, truncate, truth
from ..rules.reductions import ROUGH_REDUCTIONS, SMOOTH_REDUCTIONS
from ..tape import ID, Tape, compact, numbers, spread, varies
from .nodes import Graph, Node, argument, is_pointwise, op_name, substitute, unbroadcast
from .recorder import Recording

_POINTWISE, _REDUCTIONS = SMOOTH | ROUGH, SMOOTH_REDUCTIONS | ROUGH_REDUCTIONS
#: Operations known to have no kink. The Hessian of a function with any other is checked.
_NO_KINK = {*SMOOTH, *SMOOTH_REDUCTIONS, *MATRICES, *VIEWS, *MOVES, "_to_copy", "getitem"}
#: What may be done to a complex value, which is held with a last dimension of size two.
_OF_COMPLEX = {"view_as_real", "view_as_complex", "alias", "clone", "detach", "getitem"}
#: What a rule raises at an overload, a layout or a shape that it was not written for. Torch is then
#: left to do the work, which is slower but as right.
_UNFORESEEN = (TypeError, ValueError, IndexError, AttributeError, RuntimeError)


@dataclass
class Lowered:
    """A recording as a tape, with the conditions under which it holds."""

    tape: Tape
    #: The elements of each of the recording's outputs.
    outputs: list[np.ndarray]
    #: Two elements: how many of the recording's checks fail, and how many of its guards.
    alarms: np.ndarray
    #: Whether some operation may not be smooth, or makes a choice by comparing values.
    may_have_kinks: bool
    has_guards: bool
    #: Why the tape may hold only at the point where it was recorded; empty if nothing.
    obstacle: str
    #: Whether derivatives may flow through code that the tape does not show.
    opaque: bool


def lower(recording: Recording) -> Lowered:
    """The inputs are joined end to end."""
    conditions = recording.checks, recording.guards
    inputs, outputs = recording.graph.inputs, recording.graph.outputs
    more = [node for some in conditions for node, _ in some]
    lowering = _Lowering(Graph(inputs, outputs + more) if more else recording.graph)
    tape, value_of = lowering.tape, lowering.value_of
    with np.errstate(all="ignore"):
        lowering.run()
        alarms = []
        for some in conditions:
            each = [tape.apply("equal", value_of(node), value_of(value)) for node, value in some]
            met = np.concatenate([np.empty(0, ID), *(np.ravel(tape.elements(x)) for x in each)])
            alarms.append(np.ravel(tape.elements(tape.sub(float(len(met)), tape.sum(met, [0])))))
    kinks = bool(recording.guards) or any(map(_may_kink, recording.graph.nodes))
    found = [tape.elements(value_of(output)) for output in outputs]
    return Lowered(
        tape,
        found,
        np.concatenate(alarms),
        kinks,
        bool(recording.guards),
        recording.obstacle,
        recording.opaque,
    )


class _Lowering:
    """Applies each node's rule, and holds the values that later nodes still read."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.tape = graph, Tape(sum(node.size for node in graph.inputs))
        pieces = np.split(self.tape.input, np.cumsum([node.size for node in graph.inputs]))
        self.values = {node: x.reshape(node.shape) for node, x in zip(graph.inputs, pieces)}
        self._complex = any(d and d.is_complex for d in {node.dtype for node in graph.nodes})
        self._rules: dict[int, Callable[[_Lowering, Node], Any]] = {}
        self._constants: dict[int, Any] = {}
        self._picks: dict[Node, list[Node]] = defaultdict(list)
        for node in graph.nodes:
            if node.op is getitem:
                self._picks[node.args[0]].append(node)

    def run(self) -> None:
        values, last = self.values, self.graph.last_uses()
        for node in self.graph.nodes:
            values[node] = self._lower(node)
            for parent in node.parents:
                if last[parent] is node:
                    values.pop(parent, None)

    def value_of(self, x: Any) -> Any:
        if type(x) is Node:
            return self.values[x]
        if type(x) in (int, bool, float):
            return float(x)
        if not isinstance(x, torch.Tensor):
            return x
        if id(x) not in self._constants:
            self._constants[id(x)] = _constant(x)
        return self._constants[id(x)]

    def _lower(self, node: Node) -> Any:
        if node.op is getitem:
            return self.values[node.args[0]][node.args[1]]
        picks = self._picks.get(node, ())
        rule = self._rules.get(id(node.op)) or self._rules.setdefault(id(node.op), _rule(node.op))
        try:
            if self._complex and _is_complex(node):
                result = of_complex(self.tape, node, self.value_of)
            else:
                result = rule(self, node)
        except (NotImplementedError, *_UNFORESEEN):
            result = None
        if result is None or picks and any(result[p.args[1]] is None for p in picks):
            return self._leave_to_torch(node, picks or [node])
        if picks:
            return {p.args[1]: _shaped(result[p.args[1]], p) for p in picks}
        return _shaped(result, node)

    def view(self, node: Node) -> Any:
        x, *rest = node.args
        if type(x) is Node and x.dtype != node.dtype and op_name(node.op) == "view":
            raise NotImplementedError
        return VIEWS[op_name(node.op)](node.shape, self.value_of(x), *rest, **node.kwargs)

    def move(self, node: Node) -> Any:
        return move(self.tape, node, self.value_of)

    def pointwise(self, node: Node) -> Any:
        name, value_of = op_name(node.op), self.value_of
        name = LOGICAL.get(name, name) if node.dtype == torch.bool else name
        if name not in _POINTWISE:
            raise NotImplementedError
        kwargs = node.kwargs and {key: value_of(x) for key, x in node.kwargs.items()}
        return _POINTWISE[name](self.tape, *map(value_of, node.args), **kwargs)

    def reduce(self, node: Node) -> Any:
        x = self.tape.elements(self.value_of(node.args[0]))
        if not x.size and op_name(node.op) != "sum":
            raise NotImplementedError
        return _REDUCTIONS[op_name(node.op)](self.tape, x, *node.args[1:], **node.kwargs)

    def matrix(self, node: Node) -> Any:
        args = substitute(node.args, self.value_of, (Node, torch.Tensor))
        if not any(varies(self.values[parent]) for parent in node.parents):
            raise NotImplementedError
        return MATRICES[op_name(node.op)](self.tape, *args, **node.kwargs)

    def convert(self, node: Node) -> Any:
        x, before = self.value_of(node.args[0]), node.args[0].dtype
        if node.dtype == torch.bool and before != torch.bool:
            return truth(self.tape, x)
        rounds = before.is_floating_point and not node.dtype.is_floating_point
        return truncate(self.tape, x) if rounds else x

    def _leave_to_torch(self, node: Node, results: Any) -> Any:
        tape, function = self.tape, Foreign(node, results)
        inputs = [np.ravel(tape.elements(self.value_of(x))) for x in function.sources]
        function.sources = []  # or the tape would keep the whole recording alive
        flat = np.concatenate(inputs) if sum(function.sizes) else np.ravel(tape.elements(0.0))
        like = np.concatenate([np.ravel(pattern(tape, node, r, self.values)) for r in results])
        made = like
        if len(like):
            operands = compact(flat), compact(like)
            made = numbers(tape.append("foreign", len(like), len(flat), operands, function))
        parts = np.split(made, np.cumsum([real_size(r) for r in results]))
        parts = [x.reshape(r.shape + (2,) * r.dtype.is_complex) for x, r in zip(parts, results)]
        return parts[0] if results[0] is node else {r.args[1]: x for r, x in zip(results, parts)}


@cache
def _rule(op: Any) -> Callable[[_Lowering, Node], Any]:
    name = op_name(op)
    tables: list[tuple[Any, Callable[[_Lowering, Node], Any]]] = [
        (VIEWS, _Lowering.view),
        (MOVES, _Lowering.move),
        ({*_POINTWISE, *LOGICAL}, _Lowering.pointwise),
        (() if is_pointwise(op) else _REDUCTIONS, _Lowering.reduce),
        (MATRICES, _Lowering.matrix),
        (("_to_copy",), _Lowering.convert),
    ]
    return next((rule for names, rule in tables if name in names), lambda *_: None)


def _shaped(value: Any, node: Node) -> Any:
    """Rules leave it to us to drop reduced dimensions and to broadcast."""
    if type(value) is ID and not node.shape:
        return value
    if type(value) is not float and value.shape != node.shape:
        if node.dtype.is_complex:
            return value
        if value.size == node.size:
            value = value.reshape(node.shape)
    if type(value) is not float and value.dtype.kind == "b":
        value = value.astype(float)
    return spread(value, node.shape)


def _constant(tensor: torch.Tensor) -> Any:
    if tensor.is_sparse:
        return sp.coo_array(
            (tensor.values().double().numpy(), tensor.indices().numpy()), tensor.shape
        )
    if not tensor.dim():
        return np.float64(tensor.item())
    return spread(unbroadcast(tensor).double().numpy(), tuple(tensor.shape))


def _is_complex(node: Node) -> bool:
    dtypes = (getattr(x, "dtype", None) for x in (node, *node.args[:1]))
    found = any(isinstance(dtype, torch.dtype) and dtype.is_complex for dtype in dtypes)
    return found and op_name(node.op) not in _OF_COMPLEX


def _may_kink(node: Node) -> bool:
    name = op_name(node.op)
    if name == "softplus":
        return argument(node, 2, "threshold", PLAIN_SOFTPLUS) < PLAIN_SOFTPLUS
    if name in ("where", "masked_fill"):  # a mask that varies is no real number, and shows itself
        return False
    if name == "eq" and node.args[0] is node.args[1]:
        return False
    return name not in _NO_KINK or node.dtype is not None and not node.dtype.is_floating_point
