"""Compile a graph into a flat list of calls on memory that is laid out once.

Views are taken at compile time and buffers are reused as values die, so a run allocates almost
nothing and costs about a microsecond for each operation beyond its arithmetic.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .nodes import Graph, Node, call, is_pointwise, op_name, substitute
from .steps import make_step

_VIEWS = {
    *("diagonal", "expand", "permute", "select", "slice", "split", "split_with_sizes"),
    *("t", "transpose", "unbind", "unfold"),
}


class Program:
    """Write into ``inputs``, call :meth:`run`, and read ``outputs`` before the next run.

    Stage ``k`` holds the operations whose last input is ``inputs[k]``. After a change to one
    input, only its stage and the later ones need to run again.
    """

    def __init__(self, graph: Graph) -> None:
        self._stages: list[list[Callable[[], Any]]] = [[] for _ in graph.inputs]
        self._values: dict[Node, Any] = {n: _allocate(n) for n in graph.inputs}
        self._owner: dict[Node, Node] = {n: n for n in graph.inputs}
        self._free: dict[tuple, list[torch.Tensor]] = defaultdict(list)
        self._pinned = set(graph.inputs)
        self._readers: Counter[Node] = Counter()  # reads of each buffer that are still to come

        stage = {node: k for k, node in enumerate(graph.inputs)}
        for node in graph.nodes:
            stage[node] = max((stage[p] for p in node.parents()), default=0)
        uses = Counter(p for node in graph.nodes for p in node.parents())
        kept = {p for node in graph.nodes for p in node.parents() if stage[p] < stage[node]}
        kept.update(o for o in graph.outputs if type(o) is Node)
        for node in sorted(graph.nodes, key=stage.__getitem__):
            self._compile(node, self._stages[stage[node]])
            self._readers[self._owner[node]] += uses[node]
            if node in kept:
                self._pinned.add(self._owner[node])
            for parent in node.parents():
                self._release(self._owner[parent])
        self.inputs = [self._values[node].numpy() for node in graph.inputs]
        self.outputs = [t.numpy() for t in substitute(graph.outputs, self._values.__getitem__)]

    def run(self, stage: int = 0) -> None:
        with np.errstate(all="ignore"):
            for step in self._stages[stage]:
                step()

    def _compile(self, node: Node, steps: list[Callable[[], Any]]) -> None:
        view = self._as_view(node)
        if view is not None:
            self._values[node], self._owner[node] = view, self._owner[node.args[0]]
            return
        self._owner[node] = node
        args, kwargs = substitute((node.args, node.kwargs), self._values.__getitem__)
        if node.dtype is None:
            out: Any = {}  # the parts that later nodes ask for, by index
            self._pinned.add(node)
        elif op_name(node.op) in ("select_backward", "slice_backward"):
            out = _allocate(node)  # mostly zeros, which are written only now
            self._pinned.add(node)
        else:
            spare = self._free[node.size, node.dtype]
            out = self._dying_operand(node)
            if out is None:
                out = spare.pop().view(node.shape) if spare else _allocate(node)
        self._values[node] = out
        steps.append(make_step(node, args, kwargs, out))

    def _as_view(self, node: Node) -> Any:
        name = op_name(node.op)
        if name == "getitem":
            whole, index = self._values[node.args[0]], node.args[1]
            return whole.setdefault(index, _allocate(node)) if type(whole) is dict else whole[index]
        if name == "reshape":
            source = self._values[node.args[0]]
            result = source.reshape(node.shape)
            return result if result.data_ptr() == source.data_ptr() else None
        return call(node, self._values.__getitem__) if name in _VIEWS else None

    def _dying_operand(self, node: Node) -> torch.Tensor | None:
        """A buffer that a pointwise operation reads for the last time, and so may overwrite."""
        for parent in node.parents() if is_pointwise(node.op) and node.size > 1 else ():
            owner, value = self._owner[parent], self._values[parent]
            if self._readers[owner] == 1 and owner not in self._pinned:
                alike = parent.shape == node.shape and parent.dtype == node.dtype
                if alike and owner.size == node.size and value.is_contiguous():
                    self._pinned.add(owner)  # it passes to the new node, not to the free list
                    return value
        return None

    def _release(self, owner: Node) -> None:
        self._readers[owner] -= 1
        if self._readers[owner] == 0 and owner not in self._pinned:
            self._free[owner.size, owner.dtype].append(self._values[owner])


def _allocate(node: Node) -> torch.Tensor:
    if node.dtype == torch.float64 and node.size > 1 << 19:
        return torch.from_numpy(np.zeros(node.shape))  # NumPy asks the system for huge pages
    return torch.zeros(node.shape, dtype=node.dtype)
