"""Straighten funnels: ``x = m(scales) + T(scales)^-T z``, from the Gaussian given the scales.

That Gaussian is factorised afresh at every point, and differentiated, so HMC moves any number of
scales together with ``z``. It centres each latent as far as its data warrant: at the neck of a
funnel not at all, and where the data dominate, fully.
"""

import numpy as np
import scipy.sparse as sp

from ...graph.compile.assembly import GRADIENT, VALUE
from ...graph.compile.rolling import Rolled, roll
from ...graph.runtime.program import Engine
from ...graph.runtime.simd import aligned
from ...graph.tape import ID, Ops, compact, is_constant, spell
from ...linalg.ordering import dense_rows, fill_reducing_order
from ...linalg.symbolic import count_entries, exact_pattern
from .expansion import ONE, Quadratic, TooLarge
from .factorisation import differentiate, factorise, log_volume, product, solve

_CALL_WORK = 4000  # Python's overhead, for each point of a batch


class Conditional:
    """A layer that places the ``mapped`` coordinates.

    :param most: the work that it may take. More raises ``TooLarge``.
    """

    def __init__(self, form: Quadratic, mapped: np.ndarray, means: np.ndarray, most: float) -> None:
        count, number = len(mapped), np.full(len(means) + 1, len(mapped))
        number[mapped] = np.arange(count)
        a, b = number[form.first], number[form.second]
        graph = _graph(np.append(a, np.arange(count)), np.append(b, np.full(count, count)), count)
        inner = graph[:count][:, :count]
        order = np.append(fill_reducing_order(inner, dense_rows(inner), int(most)), count)
        if count_entries(graph, order, int(most)) > most:
            raise TooLarge
        pattern = exact_pattern(graph, order)
        factors, columns = np.unique(np.append(ONE, form.factor), return_inverse=True)
        weights = -form.weight * (1 + (a == b))
        matrix = sp.csr_array(
            (weights, (pattern.locate(a, b), columns[1:])), (pattern.nnz, len(factors))
        )
        self._matrix, self._forward, self._backward = (
            matrix,
            _by_rows(matrix),
            _by_rows(matrix[:, 1:].T),
        )
        self.scales, self._engine = _compile(form.tape, factors[1:])
        self.mapped = mapped[order[:-1]]
        self._pattern, self._loc = pattern, means[self.mapped]
        lengths = np.diff(pattern.starts)
        self.work = 1.5 * float(lengths @ lengths) + 2 * matrix.nnz + 20 * count + _CALL_WORK
        self.work += 2 * self._engine.elements + 12 * len(factors)
        if self.work > most:
            raise TooLarge
        self._rooms: dict[int, list[np.ndarray]] = {}

    def place(self, x: np.ndarray) -> None:
        self._factorise(x)
        pattern, (a, _, z, u, *_) = self._pattern, self._room
        solve(pattern.starts, pattern.rows, a, self.mapped, self._loc, x, z, u)

    def log_volume(self) -> np.ndarray:
        return log_volume(self._pattern.starts, self._room[0])

    def pull(self, gradient: np.ndarray) -> None:
        pattern, (a, bar, z, u, factors, given) = self._pattern, self._room
        differentiate(pattern.starts, pattern.rows, a, self.mapped, gradient, z, u, bar)
        product(*self._backward, bar, factors[1:])
        given[:, len(self.scales) :] = factors[1:].T
        gradient[self.scales] += self._engine.evaluate(given, GRADIENT)[1][:, : len(self.scales)].T

    def locate(self, x: np.ndarray) -> None:
        self._factorise(x)
        pattern, (a, _, _, u, *_) = self._pattern, self._room
        u[:-1], heads = x[self.mapped] - self._loc[:, None], pattern.starts[:-1]
        terms = a * u[pattern.rows]
        terms[heads] = u
        x[self.mapped] = np.add.reduceat(terms, heads)[:-1] / a[heads[:-1]]

    def absorb(self, x: np.ndarray, gradient: np.ndarray) -> None:
        """Add a pseudo-observation of each coordinate, for the terms that the quadratic lacks.

        :param gradient: that of the whole density at the draws ``x``.
        """
        pattern, a = self._pattern, self._entries(x)
        heads, u = pattern.starts[:-1], np.ones((pattern.dim, x.shape[1]))
        u[:-1] = x[self.mapped] - self._loc[:, None]
        rest = np.add.reduceat(a * u[pattern.rows], heads) - a[heads] * u
        np.add.at(rest, pattern.rows, a * u[pattern.columns])
        rest, u = rest[:-1] + gradient[self.mapped], u[:-1]
        precision = (rest.mean(1) * u.mean(1) - (rest * u).mean(1)).clip(0) / u.var(1)
        added = np.append(precision, -rest.mean(1) - precision * u.mean(1))
        entries = np.append(heads[:-1], heads[1:] - 1)
        self._matrix += sp.csr_array((added, (entries, 0 * entries)), self._matrix.shape)
        self._forward = _by_rows(self._matrix)

    def _factorise(self, x: np.ndarray) -> None:
        factorise(self._pattern.starts, self._pattern.rows, self._entries(x))

    def _entries(self, x: np.ndarray) -> np.ndarray:
        chains, pattern = x.shape[1], self._pattern
        if chains not in self._rooms:
            self._rooms[chains] = [
                *(aligned(pattern.nnz, chains, 0.0) for _ in range(2)),
                *(aligned(pattern.dim, chains, 1.0) for _ in range(2)),
                aligned(self._matrix.shape[1], chains, 1.0),
                np.zeros((chains, self._engine.dim)),
            ]
        a, *_, factors, given = self._room = self._rooms[chains]
        given[:, : len(self.scales)] = x[self.scales].T
        factors[1:] = self._engine.evaluate(given, VALUE)[0][:, 1:].T
        product(*self._forward, factors, a)
        return a


def _graph(a: np.ndarray, b: np.ndarray, last: int) -> sp.csr_array:
    entries = np.ones(2 * len(a), bool), (np.append(a, b), np.append(b, a))
    return sp.csr_array(entries, (last + 1, last + 1))


def _by_rows(matrix: sp.sparray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrix = matrix.tocsr()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def _compile(tape: Ops, factors: np.ndarray) -> tuple[np.ndarray, Engine]:
    """The coordinates behind some elements, and an engine for those alone.

    Its input is these coordinates and then a weight for each element. It watches the elements,
    and its value is their weighted sum.
    """
    small = roll(tape, np.zeros(()), factors.astype(ID))
    read = np.zeros(small.size, bool)
    read[small.watched] = True
    for op in small.ops:
        for x in op.operands:
            if not is_constant(x):
                read[spell(x, op.count)] = True
    dim = small.ops[0].size
    scales, count, result = np.flatnonzero(read[:dim]), len(factors), Rolled()
    names = np.arange(small.size, dtype=ID) + (len(scales) + count - dim)
    names[scales] = np.arange(len(scales))
    result.append("input", len(scales) + count, len(scales) + count, ())
    for op in small.ops[1:]:
        renamed = (x if is_constant(x) else compact(names[spell(x, 1)]) for x in op.operands)
        result.append(op.kind, op.size, op.count, tuple(renamed), op.detail)
    result.watched, weights = names[small.watched], np.arange(count, dtype=ID) + len(scales)
    result.append(
        "fma", count, count, (compact(result.watched), compact(weights), 0.0)
    ).weight = 1.0
    return scales, Engine(result)
