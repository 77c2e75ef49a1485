"""A log density with its derivatives, on batches of points held in NumPy arrays."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch

from ..upstream.of_torch import quiet_vmap
from .algebra import Builder
from .nodes import Graph, op_name
from .program import Program
from .record import record

_CACHE_ELEMENTS = 1 << 15  # draws are batched until a value has this many elements
_LARGEST_BATCH = 64
_LONG_GRAPH = 1000
#: Operations known to have no kink. The Hessian of a graph with any other is checked.
_SMOOTH = {
    *("add", "sub", "rsub", "mul", "div", "neg", "reciprocal", "pow", "sum", "cumsum", "mm", "bmm"),
    *("exp", "expm1", "log", "log1p", "lgamma", "sigmoid", "softplus", "tanh", "sin", "cos", "erf"),
    *("logsumexp", "_softmax", "_log_softmax", "xlogy", "mv", "dot", "linalg_solve_triangular"),
    *("cat", "diagonal", "expand", "flip", "getitem", "index_select", "permute", "reshape", "t"),
    *("scatter", "scatter_add", "select", "slice", "split_with_sizes", "transpose", "unbind"),
}


class Density(Protocol):
    """``points`` has shape ``(draws, dim)``. A failed evaluation gives ``nan``, not an error."""

    dim: int
    #: The elements that one evaluation computes: a measure of cost that does not use the clock.
    work: int

    def value(self, points: np.ndarray) -> np.ndarray: ...

    def gradient(self, points: np.ndarray) -> np.ndarray: ...

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class CompiledDensity:
    """Runs a lowered graph. Draws go through in batches small enough to stay in the cache,
    and one at a time for a large model, so memory does not grow with their number."""

    def __init__(self, graph: Graph, start: np.ndarray) -> None:
        self.graph, self.dim, self.start = graph, len(start), start
        sizes = [node.size for node in graph.nodes] + [self.dim]
        products = (node for node in graph.nodes if op_name(node.op) in ("mm", "bmm"))
        arithmetic = sum(sizes) + sum(n.size * n.args[0].shape[-1] // 8 for n in products)
        self.work = arithmetic + 40 * len(sizes)
        self._batch = min(_power_of_two(_CACHE_ELEMENTS // max(sizes)), _LARGEST_BATCH)
        # A long graph is dear to trace and its runs are mostly overhead, so one size serves all.
        self._one_size = len(sizes) > _LONG_GRAPH
        if self._one_size:
            self._batch, self.work = min(self._batch, 16), arithmetic + 10 * len(sizes)
        #: Whether some operation may not be smooth, or makes a choice by comparing values.
        self.may_have_kinks = any(
            op_name(n.op) not in _SMOOTH or n.dtype not in (torch.float64, None)
            for n in graph.nodes
        )
        self._graphs: dict[tuple[int, int], Graph] = {}
        self._programs: dict[tuple, Program] = {}

    def value(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points, (0,))[0]

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points, (1,))[0]

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self._evaluate(points, (0, 1))
        return value, gradient

    def hessian_products(
        self, points: np.ndarray, vectors: Sequence[np.ndarray]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield ``k`` with the Hessians of a batch of points times ``vectors[k]``.

        The rows are only valid until the next item. Work that does not involve the vector is
        done once for each batch.
        """
        program = self.program(len(points), (2,))
        for rows in _load(program, points):
            program.run()
            for k in range(len(vectors)):
                program.inputs[1][:] = vectors[k]
                program.run(1)
                yield k, program.outputs[0][: rows.stop - rows.start]

    def program(self, count: int, wanted: tuple[int, ...]) -> Program:
        """The program for about ``count`` points that gives the derivatives of these orders."""
        count = self._batch if self._one_size and count > 1 else count
        batch, order = min(self._batch, _power_of_two(count)), max(*wanted, 1)
        # Tracing a size costs as much as hundreds of runs, so a somewhat smaller one may do.
        known = [b for b, k in self._graphs if k == order and batch >= b >= min(batch // 2, 16)]
        batch = max(known, default=batch)
        if (batch, wanted) not in self._programs:
            if (batch, order) not in self._graphs:
                self._graphs[batch, order] = self._differentiate(batch, order)
            graph = self._graphs[batch, order]
            graph = Graph(graph.inputs, [graph.outputs[k] for k in wanted])
            self._programs[batch, wanted] = Program(graph)
        return self._programs[batch, wanted]

    def try_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The value and gradient at the start. If the graph defeats ``vmap``, stop batching."""
        try:
            value, gradient = self.value_and_gradient(np.tile(self.start, (self._batch, 1)))
        except (RuntimeError, NotImplementedError):
            self._batch = 1
            value, gradient = self.value_and_gradient(self.start[None])
        return value[0], gradient[0]

    def release(self) -> None:
        """Free the programs' buffers. They are laid out again when next needed."""
        self._programs.clear()

    def _evaluate(self, points: np.ndarray, wanted: tuple[int, ...]) -> list[np.ndarray]:
        program = self.program(len(points), wanted)
        results = [np.empty(points.shape[: k + 1]) for k in wanted]
        for rows in _load(program, points):
            program.run()
            for result, output in zip(results, program.outputs):
                result[rows] = output[: rows.stop - rows.start]
        return results

    def _differentiate(self, batch: int, order: int) -> Graph:
        def derivatives(x: torch.Tensor, *vector: torch.Tensor) -> list[torch.Tensor]:
            if batch == 1:
                results = [self.graph(x.squeeze(0))[0].unsqueeze(0)]
            else:
                with quiet_vmap():
                    results = torch.vmap(self.graph)(x)
            results.append(_gradient(results[0].sum(), x, bool(vector)))
            return results + [_gradient((results[1] * v).sum(), x, False) for v in vector]

        x = torch.from_numpy(self.start).repeat(batch, 1).requires_grad_()
        with torch.enable_grad():
            recording = record(derivatives, [x] + [torch.ones_like(x)] * (order - 1))
        if recording.obstacle:
            raise NotImplementedError(f"A derivative cannot be traced: {recording.obstacle}")
        return Builder().rebuild(recording.graph)


class EagerDensity:
    """Calls a torch function once for each point, so that its Python runs every time."""

    def __init__(
        self, function: Callable[[np.ndarray, bool], tuple[float, np.ndarray | None]], dim: int
    ) -> None:
        self.function, self.dim, self.work = function, dim, 300_000 + 50 * dim

    def value(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.function(point, False)[0] for point in points])

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self.value_and_gradient(points)[1]

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = zip(*(self.function(point, True) for point in points))
        return np.array(values), np.array(gradients)


class Conditioned:
    """A density in its leading coordinates, with the rest held at ``held``."""

    def __init__(self, density: Density, held: np.ndarray) -> None:
        self.density, self.held = density, held
        self.dim, self.work = density.dim - len(held), density.work

    def value(self, points: np.ndarray) -> np.ndarray:
        return self.density.value(self._whole(points))

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self.density.gradient(self._whole(points))[:, : self.dim]

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.density.value_and_gradient(self._whole(points))
        return value, gradient[:, : self.dim]

    def _whole(self, points: np.ndarray) -> np.ndarray:
        if not len(self.held):
            return points
        return np.hstack([points, np.tile(self.held, (len(points), 1))])


def _gradient(output: torch.Tensor, x: torch.Tensor, again: bool) -> torch.Tensor:
    found = None
    if output.requires_grad:
        (found,) = torch.autograd.grad(output, x, create_graph=again, allow_unused=True)
    return torch.zeros_like(x) if found is None else found


def _load(program: Program, points: np.ndarray) -> Iterator[slice]:
    """Copy each batch of points into the program; spare rows repeat the batch's first."""
    buffer = program.inputs[0]
    for start in range(0, len(points), len(buffer)):
        count = min(len(buffer), len(points) - start)
        buffer[:count], buffer[count:] = points[start : start + count], points[start]
        yield slice(start, start + count)


def _power_of_two(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)
