"""Turn a recording into a float64 function of one flat vector, in a few quick operations."""

from typing import Any

import torch

from .algebra import F64, Builder, core, made_by, shape_of, size_of
from .nodes import Graph, Node, argument, aten, call, op_name
from .record import Recording

_LOOKUPS = {"embedding", "gather", "index", "index_select", "masked_select", "take"}
_SPARSE_SHARE = 0.04  # a constant matrix with fewer nonzeros than this is applied by look-ups


def lower(recording: Recording) -> Graph:
    """Join the inputs end to end. The one output is ``nan`` wherever a recorded check fails."""
    graph, builder = recording.graph, _Lowering()
    sizes = [node.size for node in graph.inputs]
    flat = Node(None, (), (sum(sizes),), F64)
    parts: list[Any] = [flat]
    if len(sizes) > 1:
        pieces = builder.emit(aten.split_with_sizes.default, (flat, sizes), (), None)
        parts = [builder.item(pieces, i, (size,)) for i, size in enumerate(sizes)]
    inputs = [builder.reshape(part, node.shape) for part, node in zip(parts, graph.inputs)]
    checked = Graph(graph.inputs, graph.outputs + [node for node, _ in recording.checks])
    output, *statuses = builder.rebuild(checked, inputs).outputs
    for status, (_, expected) in zip(statuses, recording.checks):
        output = builder.emit(unless_failed, (output, status, expected), (), F64)
    return Graph([flat], [output])


def unless_failed(value: torch.Tensor, status: torch.Tensor, expected: Any) -> torch.Tensor:
    return value + torch.where((status == expected).all(), 0.0, torch.nan)


class _Lowering(Builder):
    def rewrite(self, node: Node) -> Any:
        name, args = op_name(node.op), node.args
        parents = list(node.parents())
        if name in _LOOKUPS and len(parents) == 1 and parents[0] is args[0]:
            places = call(node, lambda x: torch.arange(x.size).view(x.shape))
            return self.reshape(self._look_up(args[0], places.flatten()), node.shape)
        if name == "index_put" and _fills_a_mask(node):  # x[mask] = value
            (mask,), value = args[1], self.reshape(args[2], ())
            mask = self.reshape(mask, mask.shape + (1,) * (len(node.shape) - len(mask.shape)))
            return self.map(aten.where.self, mask, value, args[0], dtype=node.dtype)
        if name == "binary_cross_entropy_with_logits" and _is_unweighted(node):
            softplus = self.map(aten.softplus.default, args[0], 1, 36)
            return self.add(softplus, self.mul(args[0], self.mul(args[1], -1.0)))
        if name == "xlogy" and made_by(core(args[1]), aten.exp.default):
            counts = args[0].double() if isinstance(args[0], torch.Tensor) else args[0]
            return self.expand(self.mul(core(args[1]).args[0], counts), node.shape)
        if name in ("addmm", "addmv", "_sparse_addmm"):
            op = aten.mv.default if name == "addmv" else aten.mm.default
            product = self.rewrite(Node(op, args[1:], node.shape, node.dtype))
            product = self.mul(product, node.kwargs.get("alpha", 1))
            beta = node.kwargs.get("beta", 1)
            return self.add(self.mul(args[0], beta), product) if beta else product
        if name in ("mv", "mm") and len(parents) == 1 and node.size:
            return self._constant_product(node)
        return super().rewrite(node)

    def _look_up(self, source: Node, places: torch.Tensor) -> Node:
        flat = self.reshape(source, (source.size,))
        if len(places) == source.size and torch.equal(places, torch.arange(source.size)):
            return flat
        return self.emit(aten.index_select.default, (flat, 0, places), places.shape, source.dtype)

    def _constant_product(self, node: Node) -> Any:
        """A constant matrix times a vector, laid out so that a batch of draws comes first."""
        left, right = node.args
        matrix, vector = (right.t(), left) if type(left) is Node else (left, right)
        rows, columns = shape_of(matrix)
        if vector.size != columns:
            dense = tuple(x if type(x) is Node else x.to_dense() for x in node.args)
            return self.emit(aten.mm.default, dense, node.shape, F64)
        if matrix.is_sparse or matrix.count_nonzero() < _SPARSE_SHARE * rows * columns:
            sparse = matrix.to_sparse().coalesce()
            terms = self.mul(self._look_up(vector, sparse.indices()[1]), sparse.values())
            if not torch.equal(sparse.indices()[0], torch.arange(rows)):
                parts = (torch.zeros(rows, dtype=F64), 0, sparse.indices()[0], terms)
                terms = self.emit(aten.scatter_add.default, parts, (rows,), F64)
            return self.reshape(terms, node.shape)
        factors = (self.reshape(vector, (1, columns)), matrix.t().contiguous())
        return self.reshape(self.emit(aten.mm.default, factors, (1, rows), F64), node.shape)


def _fills_a_mask(node: Node) -> bool:
    """Whether one value is written wherever a mask that depends on the input is true."""
    masks, value = node.args[1:3]
    varying = len(masks) == 1 and type(masks[0]) is Node and masks[0].dtype == torch.bool
    return varying and size_of(value) == 1 and not argument(node, 3, "accumulate")


def _is_unweighted(node: Node) -> bool:
    options = (argument(node, 2, "weight"), argument(node, 3, "pos_weight"))
    return all(o is None for o in options) and argument(node, 4, "reduction", 1) == 0
