"""What each operation does to dependence, element by element.

Every operation is put in terms of two things: a *link*, by which an element depends linearly on
others, and a *coupling*, which multiplies two elements. A nonlinear function couples its argument
with itself. That covers ``abs`` and ``where`` too, although their second derivatives vanish.
"""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import torch

from ..graph.nodes import Graph, Node, argument, is_pointwise, op_name, substitute

#: Operations that only move data, and which of their arguments hold it.
_MOVES = {
    **dict.fromkeys(("cat", "stack", "constant_pad_nd", "diag_embed", "diagonal", "expand"), (0,)),
    **dict.fromkeys(("flip", "index_select", "permute", "repeat", "roll", "select", "slice"), (0,)),
    **dict.fromkeys(("split", "split_with_sizes", "t", "transpose", "tril", "triu"), (0,)),
    **dict.fromkeys(("unbind", "unfold", "block_diag"), (0,)),
    **dict.fromkeys(("diagonal_scatter", "select_scatter", "slice_scatter"), (0, 1)),
    **{"index_copy": (0, 3), "scatter": (0, 3), "index_put": (0, 2), "masked_scatter": (0, 2)},
}
_ANNULS = {"mul": (0, 1), "xlogy": (0,), "pow": (1,)}
_LINEAR = {"add", "sub", "rsub", "neg", "_to_copy"}
#: Operations that work along the dimensions named by their second argument.
_ALONG = {
    *("all", "amax", "amin", "any", "argmax", "argmin", "cumprod", "cumsum", "logcumsumexp"),
    *("logsumexp", "max", "min", "prod", "sum", "std", "var", "_log_softmax", "_softmax"),
    *("cummax", "cummin", "median", "nansum"),
}
#: The same, with the position and the default of their ``dim``.
_ALONG_ELSEWHERE = {"linalg_vector_norm": (2, None), "sort": (1, -1), "topk": (2, -1)}
#: Operations on each matrix of a batch, or on each pair.
_MATRICES = {
    *("cholesky_inverse", "cholesky_solve", "linalg_cholesky_ex", "linalg_inv_ex", "_linalg_det"),
    *("_linalg_eigh", "linalg_matrix_exp", "_linalg_slogdet", "_linalg_solve_ex", "_linalg_svd"),
}
_ELEMENTWISE = {"log_sigmoid_forward", "softplus", "elu", "gelu", "hardtanh", "leaky_relu"}
_MOST_TERMS = 30_000_000  # a matrix product with more terms is handled by rows and columns


@dataclass(eq=False, slots=True)
class Flow:
    """``size`` elements. For a link ``(source, rows, columns)``, element ``rows[k]`` depends on
    ``source[columns[k]]``, where ``None`` stands for every element in turn."""

    size: int
    links: list[tuple["Flow", Any, Any]] = field(default_factory=list)
    #: Whether the two links, which are then elementwise, are multiplied together.
    coupled: bool = False


class Flows:
    """The flows of a graph in order, from ``input`` to ``output``."""

    def __init__(self, graph: Graph) -> None:
        self.input = Flow(graph.inputs[0].size)
        self.order = [self.input]
        self._of: dict[Node, Flow] = {graph.inputs[0]: self.input}
        self._moved: dict[Node, Any] = {}
        for node in graph.nodes:
            if node.dtype is not None:
                self._of[node] = self._rule(node)
        self.output = self._of.get(graph.outputs[0], self._link(1, []))

    def _rule(self, node: Node) -> Flow:
        whole, part = node.args if op_name(node.op) == "getitem" else (node, None)
        name, args = op_name(whole.op), whole.args
        if node.size == 0:
            return self._link(0, [])
        if name in ("reshape", "unless_failed"):
            return self._of.get(args[0]) or self._link(node.size, [])
        if name == "expand":
            return self._spread(args[0], node.shape)
        if name in ("scatter_add", "index_add", "index_put") and _accumulates(whole):
            return self._accumulate(node)
        if name in _MOVES and _only_data_varies(whole):
            return self._move(whole, part)
        if is_pointwise(whole.op) or name in _LINEAR or name in _ELEMENTWISE:
            return self._pointwise(whole, node.shape)
        if name in ("mm", "bmm", "mv", "dot"):
            return self._product(node)
        if name == "linalg_solve_triangular":
            return self._solve(node)
        if name in _MATRICES and (batch := _common_batch(whole, node)):
            members = [(p, np.arange(p.size) // (p.size // batch)) for p in whole.parents()]
            return self._grouped(members, batch, node.size)
        if name == "convolution" and _is_filter(whole):
            return self._filter(whole)
        if name in _ALONG or name in _ALONG_ELSEWHERE:
            position, default = _ALONG_ELSEWHERE.get(name, (1, None))
            dims = argument(whole, position, "dim", default)
            return self._along(args[0], dims, node, linear=name in ("sum", "cumsum"))
        return self._grouped([(p, np.zeros(p.size, int)) for p in whole.parents()], 1, node.size)

    def _link(self, size: int, links: list, coupled: bool = False) -> Flow:
        if len(links) == 1 and links[0][1] is None and links[0][2] is None:
            return links[0][0]
        self.order.append(Flow(size, links, coupled))
        return self.order[-1]

    def _couple(self, a: Flow, b: Flow) -> Flow:
        return self._link(a.size, [(a, None, None), (b, None, None)], coupled=True)

    def _unite(self, size: int, flows: list[Flow]) -> Flow:
        return self._link(size, [(flow, None, None) for flow in dict.fromkeys(flows)])

    def _spread(self, node: Node, shape: tuple, where: torch.Tensor | None = None) -> Flow:
        """Broadcast to ``shape``, keeping only the elements at which ``where`` is nonzero."""
        rows, columns = None, None
        if node.size != prod(shape):
            columns = np.broadcast_to(np.arange(node.size).reshape(node.shape), shape).ravel()
        if where is not None and not where.all():
            rows = np.flatnonzero(where.expand(shape).numpy())
            columns = rows if columns is None else columns[rows]
        return self._link(prod(shape), [(self._of[node], rows, columns)])

    def _pointwise(self, node: Node, shape: tuple) -> Flow:
        name, args, size = op_name(node.op), node.args, prod(shape)
        if name == "masked_fill":
            name, args = "where", (args[1], args[2], args[0])
        if name == "where" and type(args[0]) is not Node:
            sides = zip(args[1:], (args[0], ~args[0]))
            return self._unite(
                size, [self._spread(x, shape, m) for x, m in sides if type(x) is Node]
            )
        # A constant zero as a factor or an exponent removes the dependence.
        other = [args[k] for k in _ANNULS.get(name, ()) if type(args[k]) is not Node]
        where = torch.as_tensor(other[0]) if other else None
        flows = [self._spread(parent, shape, where) for parent in node.parents()]
        if name == "mul":
            return self._couple(*flows) if len(flows) == 2 else flows[0]
        together = self._unite(size, flows)
        if name == "where":
            return self._couple(together, flows[0])
        if name == "div" and not node.kwargs:
            return self._couple(together, flows[-1]) if type(args[1]) is Node else together
        if name in _LINEAR and node.dtype.is_floating_point:
            return together
        return self._couple(together, together)

    def _move(self, node: Node, part: int | None) -> Flow:
        """Run the operation on the numbers of its operands' elements; constants count as 0."""
        if node not in self._moved:
            ends, sources = [0], []

            def number(value: Any) -> Any:
                if type(value) is not Node:
                    return torch.zeros(value.shape, dtype=torch.int64)
                sources.append(self._of[value])
                ends.append(ends[-1] + value.size)
                return torch.arange(ends[-2] + 1, ends[-1] + 1).view(value.shape)

            data = _MOVES[op_name(node.op)]
            args = [
                substitute(a, number, (Node, torch.Tensor)) if i in data else a
                for i, a in enumerate(node.args[: 2 if "pad" in op_name(node.op) else None])
            ]
            if op_name(node.op) == "scatter" and not isinstance(args[3], torch.Tensor):
                args[3] = 0
            self._moved[node] = node.op(*args, **node.kwargs), np.array(ends), sources
        result, ends, sources = self._moved.pop(node) if part is None else self._moved[node]
        numbers = (result if part is None else result[part]).numpy().ravel()
        if len(sources) == 1 and numbers.all():
            return self._link(len(numbers), [(sources[0], None, numbers - 1)])
        rows = np.argsort(numbers, kind="stable")
        pieces = np.split(rows, np.searchsorted(numbers[rows], ends + 1))[1:]
        links = [(s, r, numbers[r] - 1 - first) for s, r, first in zip(sources, pieces, ends)]
        return self._link(len(numbers), links)

    def _accumulate(self, node: Node) -> Flow:
        name = op_name(node.op)
        base, terms = node.args[0], node.args[2 if name == "index_put" else 3]
        places = torch.arange(node.size).view(node.shape)
        links: list[tuple] = [(self._of[base], None, None)] if type(base) is Node else []
        if type(terms) is Node:
            if name == "index_put":
                rows = torch.ops.aten.index(places, node.args[1])
                links.append((self._spread(terms, tuple(rows.shape)), rows.numpy().ravel(), None))
            else:
                pick = torch.gather if name == "scatter_add" else torch.index_select
                rows = pick(places, *node.args[1:3])
                used = np.arange(terms.size).reshape(terms.shape)[tuple(map(slice, rows.shape))]
                links.append((self._of[terms], rows.numpy().ravel(), used.ravel()))
        return self._link(node.size, links)

    def _grouped(
        self, sources: list[tuple[Node, np.ndarray]], groups: int, size: int, linear: bool = False
    ) -> Flow:
        """Pool elements into groups; each run of ``size / groups`` results depends on one."""
        pooled = self._link(groups, [(self._of[node], rows, None) for node, rows in sources])
        pooled = pooled if linear else self._couple(pooled, pooled)
        return pooled if size == groups else self._repeat(pooled, size)

    def _repeat(self, flow: Flow, size: int) -> Flow:
        return self._link(size, [(flow, None, np.arange(size) // (size // flow.size))])

    def _along(self, source: Node, dims: Any, node: Node, linear: bool) -> Flow:
        dims = [dims] if isinstance(dims, int) else dims or range(len(source.shape))
        dims = [d % max(len(source.shape), 1) for d in dims]
        shape = [1 if d in dims else size for d, size in enumerate(source.shape)]
        group = np.broadcast_to(np.arange(prod(shape)).reshape(shape), source.shape).ravel()
        pooled = self._grouped([(source, group)], prod(shape), prod(shape), linear)
        if node.size == pooled.size:
            return pooled
        group = np.broadcast_to(np.arange(prod(shape)).reshape(shape), node.shape).ravel()
        return self._link(node.size, [(pooled, None, group)])

    def _product(self, node: Node) -> Flow:
        a, b = node.args
        inner = a.shape[-1]
        batch = a.shape[0] if len(a.shape) == 3 else 1
        if inner == 0:
            return self._link(node.size, [])
        left = np.arange(prod(a.shape)).reshape(batch, -1, inner, 1)
        right = np.arange(prod(b.shape)).reshape(batch, 1, inner, -1)
        out = np.arange(node.size).reshape(batch, left.shape[1], 1, -1)
        full = np.broadcast_shapes(left.shape, right.shape)
        if prod(full) > _MOST_TERMS:
            return self._pooled_product(node, left, right, out)
        mask = np.ones(full, bool)
        for operand, places in ((a, left), (b, right)):
            if type(operand) is not Node:
                mask &= operand.numpy().reshape(places.shape) != 0
        rows = np.broadcast_to(out, full)[mask]
        terms = [
            self._link(len(rows), [(self._of[x], None, np.broadcast_to(places, full)[mask])])
            for x, places in ((a, left), (b, right))
            if type(x) is Node
        ]
        flow = self._couple(*terms) if len(terms) == 2 else terms[0]
        return self._link(node.size, [(flow, rows, None)])

    def _pooled_product(self, node: Node, left: Any, right: Any, out: Any) -> Flow:
        """Each result depends on a whole row of one operand and a whole column of the other."""
        flows = []
        for x, places in zip(node.args, (left, right)):
            if type(x) is Node:
                lines = np.arange(places[:, :, :1].size).reshape(places[:, :, :1].shape)
                members = [(x, np.broadcast_to(lines, places.shape).ravel())]
                pooled = self._grouped(members, lines.size, lines.size, linear=True)
                line_of = np.broadcast_to(lines, out.shape).ravel()
                flows.append(self._link(node.size, [(pooled, None, line_of)]))
        return self._couple(*flows) if len(flows) == 2 else flows[0]

    def _solve(self, node: Node) -> Flow:
        (matrix, sides), left = node.args, node.kwargs.get("left", True)
        if type(matrix) is not Node and left and sides.shape == node.shape:
            eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype)
            inverse = node.op(matrix, eye, **node.kwargs).abs()
            # A factor computed from a sparse precision has rounding error in place of its zeros.
            inverse = inverse > 1e-12 * inverse.amax(-1, keepdim=True)
            inverse = inverse.expand(*node.shape[:-2], -1, -1).reshape(-1, *eye.shape)
            return self._product(Node(None, (inverse, sides), node.shape, node.dtype))
        flows = []  # each system is solved with its own matrix, apart from the others
        if type(sides) is Node:
            wide = Node(None, (), node.shape, node.dtype)
            self._of[wide] = self._spread(sides, node.shape)
            flows.append(self._along(wide, -2 if left else -1, node, linear=True))
        if type(matrix) is not Node:
            return flows[0]
        each = Node(None, (), (*matrix.shape[:-2], 1, 1), node.dtype)
        self._of[each] = self._along(matrix, (-2, -1), each, linear=True)
        flows.append(self._spread(each, node.shape))
        return self._couple(self._unite(node.size, flows), flows[-1])

    def _filter(self, node: Node) -> Flow:
        """A convolution as one term for each tap: moving a one-hot filter shows what it reads."""
        signal, taps = node.args[:2]
        numbers = torch.arange(1.0, signal.size + 1, dtype=torch.float64).view(signal.shape)
        terms = []
        for k in range(prod(taps.shape[1:])):
            probe = torch.zeros(taps.shape, dtype=torch.float64)
            probe.view(len(probe), -1)[:, k] = 1
            read = node.op(numbers, probe, None, *node.args[3:]).round().long().numpy().ravel()
            rows = np.flatnonzero(read)
            terms.append(self._link(node.size, [(self._of[signal], rows, read[rows] - 1)]))
        flow = self._unite(node.size, terms)
        if type(taps) is not Node:
            return flow
        every = self._grouped([(taps, np.zeros(taps.size, int))], 1, node.size, linear=True)
        return self._couple(flow, every)


def _accumulates(node: Node) -> bool:
    if op_name(node.op) == "index_put":
        return bool(argument(node, 3, "accumulate")) and _only_data_varies(node)
    return type(node.args[2]) is not Node


def _only_data_varies(node: Node) -> bool:
    others = tuple(a for i, a in enumerate(node.args) if i not in _MOVES[op_name(node.op)])
    return "reduce" not in node.kwargs and not any(Node(None, others, (), None).parents())


def _common_batch(whole: Node, node: Node) -> int:
    """The number of matrices, if the result and every varying operand have that batch; else 0."""
    first = tuple(whole.args[0].shape)
    batch, vectors = first[:-2], first[:-1] if "solve_ex" in op_name(whole.op) else None
    alike = all(x.shape[:-2] == batch or x.shape == vectors for x in whole.parents())
    kept = node.shape[: len(batch)] == batch and len(node.shape) <= len(first)
    return prod(batch) if alike and kept else 0


def _is_filter(node: Node) -> bool:
    signal, taps, bias = node.args[:3]
    small = prod(taps.shape[1:]) <= 256
    return type(signal) is Node and type(bias) is not Node and small and not node.args[6]
