"""The log density as a quadratic in some coordinates, with coefficients that depend on the scales.

One reverse sweep of the tape gives it. Products with functions of the scales stay symbolic. Any
other nonlinear operation is replaced by the parabola that fits it best over some draws
(statistical linearisation). So Gaussian terms are kept exactly, in a centred or a non-centred form,
and each other term becomes a Gaussian pseudo-observation.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...graph.compile.derive import FLAT
from ...graph.compile.rolling import Rolled
from ...graph.tape import (
    ID,
    ON_CONSTANTS,
    Op,
    Ops,
    at,
    compact,
    computed_operands,
    is_constant,
    spell,
    take,
)
from .roles import forwards

#: Bits that say what an element depends on. Terms that involve a lower layer are left out.
SCALE, MAPPED, LOWER = 1, 2, 4
#: As a factor or a coordinate, this stands for the number one.
ONE = -1
_LOST_BITS = 12  # of a double, to rounding
_RIDGE = 1e-3  # on a parabola's bend, which two distinct values cannot tell
_TERMS_PER_CALL = 500  # Python's overhead


class TooLarge(Exception):
    """The expansion has more terms than were allowed."""


class Quadratic(NamedTuple):
    """The sum of ``weight * factor * (x - mean)[first] * (x - mean)[second]``."""

    first: np.ndarray
    second: np.ndarray
    factor: np.ndarray
    weight: np.ndarray
    #: That of which the factors are elements.
    tape: Ops

    def plus(self, first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> "Quadratic":
        """With more terms, which the scales do not affect."""
        more = first, second, 0 * first + ONE, weight
        a, b, factor, weight = (np.append(*pair) for pair in zip(self[:4], more))
        return Quadratic(a, b, factor, weight, self.tape)


class _Terms(NamedTuple):
    """Each adds ``weight * factor * element`` to a row.

    Row 0 is the log density, and each further one an argument of a parabola, less its mean.
    """

    row: np.ndarray
    element: np.ndarray
    factor: np.ndarray
    weight: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Terms":
        if chosen.dtype == bool and chosen.all():
            return self
        return _Terms(*(part[chosen] for part in self))


def expand(
    tape: Rolled, roles: np.ndarray, draws: np.ndarray, concave: bool, most: float
) -> Quadratic:
    """The part of a tape that has weights.

    :param roles: those of the coordinates.
    :param draws: with a column for each.
    :param concave: whether to drop each parabola that does not open downwards.
    :param most: the terms that the sweep may handle.
    """
    return _Sweep(tape, roles, draws, concave, most).run()


def _values(tape: Rolled, draws: np.ndarray) -> np.ndarray:
    values = np.empty((tape.size, draws.shape[1]))
    values[: len(draws)] = draws
    for op in tape.ops[1:]:
        if op.kind == "foreign":
            raise TooLarge
        own = values[op.start : op.start + op.size]
        a, *rest = (
            np.reshape(x, (-1, 1)) if is_constant(x) else values[at(x)]
            for x in computed_operands(op)
        )
        if op.kind == "fma":
            np.multiply(a, rest[0], out=own)
            own += rest[1]
        elif op.kind == "sum":
            places = spell(op.detail, op.count), np.arange(op.count)
            tally = sp.csr_array((np.ones(op.count), places), (op.size, op.count))
            own[:] = tally @ np.broadcast_to(a, (op.count, own.shape[1]))
        elif op.kind == "select":
            own[:] = np.where(a, *rest)
        elif op.kind == "ceiling":  # it cancels, and would only blur the parabolas
            own[:] = np.maximum(a, *rest).mean(-1, keepdims=True)
        else:
            own[:] = a if op.kind == "disguise" else ON_CONSTANTS[op.kind](a, *rest)
    return values


class _Sweep:
    """The walk back through the tape, which replaces each operation by its operands."""

    def __init__(
        self, tape: Rolled, roles: np.ndarray, draws: np.ndarray, concave: bool, most: float
    ) -> None:
        self._ops, self._concave, self._most = tape.ops, concave, most
        self._left = most
        self._starts, self._roles = np.array(tape.starts), forwards(tape, roles, np.bitwise_or)
        self._values = _values(tape, draws)
        self._means = self._values.mean(1)
        self._share_factors()
        self._tape = Ops()
        self._tape.ops = [replace(op, weight=None) for op in tape.ops]
        self._tape.starts, self._tape.size = list(tape.starts), tape.size
        self._waiting: dict[int, list[_Terms]] = defaultdict(list)
        self._done: list[_Terms] = []  # their elements are coordinates, or ONE
        #: Two rows, a factor and a weight, whose product is a second-order term.
        self._parabolas: list[tuple[np.ndarray, ...]] = []
        self._rows = 1

    def run(self) -> Quadratic:
        for k, op in reversed(list(enumerate(self._ops))):
            if op.weight is not None:
                weight, own = spell(op.weight, op.size), np.arange(op.start, op.start + op.size)
                terms = _Terms(0 * own, own, np.full(op.size, ONE), weight)
                self._wait(k, terms.where(weight != 0))
            if k in self._waiting:
                self._visit(op, _merged(self._waiting.pop(k)))
        return self._multiply_out()

    def _share_factors(self) -> None:
        """Let rows of data share factors: pass through sums, and treat as one all functions of the
        scales that are proportional at the draws."""
        linear = [
            op.kind in ("sum", "disguise") or op.kind == "fma" and is_constant(op.operands[1])
            for op in self._ops
        ]
        self._is_linear = np.repeat(linear, [op.size for op in self._ops])
        own, count = np.flatnonzero(self._roles == SCALE), self._values.shape[1]
        size, other = np.random.default_rng(0).standard_normal((2, count)) @ self._values[own].T
        shape = np.nan_to_num(other / size).view(np.int64) >> _LOST_BITS
        _, first, which = np.unique(shape, return_index=True, return_inverse=True)
        #: Each such element is a multiple of its base.
        self._bases, self._multiples = np.arange(len(self._roles)), np.ones(len(self._roles))
        self._bases[own], self._multiples[own] = own[first[which]], size / size[first[which]]
        self._multiples[own[size == 0]] = 0

    def _visit(self, op: Op, terms: _Terms) -> None:
        """Put an operation's operands in the place of its elements."""
        if op.kind == "input":
            self._done += [terms]
            self._add_constant(terms, self._means[terms.element])
            return
        places = terms.element - op.start
        if op.kind == "sum":
            owners = spell(op.detail, op.count), np.arange(op.count)
            tally = sp.csr_array((np.ones(op.count, bool), owners), (op.size, op.count))
            which, places = tally[places].nonzero()
            terms = terms.where(which)
        a, *rest = (take(x, places) for x in computed_operands(op))
        if op.kind in ("sum", "disguise"):
            self._send(terms, a)
        elif op.kind == "fma":
            self._send(terms, rest[1])
            self._product(terms, a, rest[0])
        elif op.kind == "select":
            share = (self._values[a] != 0).mean(1)
            self._send(terms, rest[0], share)
            self._send(terms, rest[1], 1 - share)
        elif op.kind in FLAT:
            self._add_constant(terms, self._means[terms.element])
        else:
            self._function(terms, a)

    def _product(self, terms: _Terms, a: np.ndarray, b: np.ndarray) -> None:
        if is_constant(a) or is_constant(b):
            self._send(terms, *((b, a) if is_constant(a) else (a, b)))
            return
        swapped = self._roles[a] == SCALE
        a, b = np.where(swapped, b, a), np.where(swapped, a, b)
        if (scaled := self._roles[b] == SCALE).any():
            self._send(self._scaled(terms.where(scaled), b[scaled]), a[scaled])
        if scaled.all():
            return
        terms, a, b = terms.where(~scaled), a[~scaled], b[~scaled]
        means, square = (self._means[a], self._means[b]), np.array_equal(a, b)
        self._send(terms, a, means[1] * (1 + square))
        if not square:
            self._send(terms, b, means[0])
        if terms.row.any():
            both = np.einsum("ij,ij->i", self._values[a], self._values[b]) / self._values.shape[1]
            self._add_constant(terms, both - 2 * means[0] * means[1])
        self._add_parabolas(terms, a, b, 1.0)

    def _function(self, terms: _Terms, a: np.ndarray) -> None:
        x, y = (self._values[i] - self._means[i, None] for i in (a, terms.element))
        variance = np.einsum("ij,ij->i", x, x) + 1e-300
        bent = x * x
        skew = np.einsum("ij,ij->i", bent, x) / variance
        bent -= skew[:, None] * x + variance[:, None] / x.shape[1]
        norm = np.einsum("ij,ij->i", bent, bent) + _RIDGE * variance**2 / x.shape[1] + 1e-300
        bend = np.einsum("ij,ij->i", bent, y) / norm
        slope = np.einsum("ij,ij->i", x, y) / variance - bend * skew
        self._send(terms, a, slope)
        self._add_constant(terms, self._means[terms.element] - slope * self._means[a])
        self._add_parabolas(terms, a, a, bend)

    def _add_parabolas(self, terms: _Terms, a: np.ndarray, b: np.ndarray, bend: Any) -> None:
        weight = terms.weight * bend
        kept = (terms.row == 0) & (self._roles[a] & self._roles[b] >= MAPPED) & (weight != 0)
        kept &= (a == b) & (weight < 0) if self._concave else True
        if not (count := kept.sum()):
            return
        elements, rows = np.unique(np.append(a[kept], b[kept]), return_inverse=True)
        rows += self._rows
        self._parabolas.append((rows[:count], rows[count:], terms.factor[kept], weight[kept]))
        count = len(elements)
        new = _Terms(self._rows + np.arange(count), elements, np.full(count, ONE), np.ones(count))
        self._rows += count
        self._send(new, elements)
        self._add_constant(new, -self._means[elements])

    def _send(self, terms: _Terms, operand: np.ndarray, by: Any = 1.0) -> None:
        """Add the terms with ``by * operand`` for their elements."""
        if is_constant(operand):
            self._add_constant(terms, by * operand)
            return
        terms = _Terms(terms.row, operand, terms.factor, terms.weight * by)
        roles, owners = self._roles[operand], np.searchsorted(self._starts, operand, "right") - 1
        needed = (terms.weight != 0) & ((terms.row > 0) | (roles >= MAPPED))
        onward = needed & ((roles >= MAPPED) | (roles == SCALE) & self._is_linear[operand])
        if not onward.all():
            rest = terms.where(needed & ~onward)
            scale = self._roles[rest.element] == SCALE
            self._add_constant(rest, np.where(scale, 0, self._means[rest.element]))
            rest = rest.where(scale)
            self._add_constant(self._scaled(rest, rest.element), 1.0)
            terms, owners = terms.where(onward), owners[onward]
        for k in np.flatnonzero(np.bincount(owners)).tolist():
            self._wait(k, terms.where(owners == k))

    def _wait(self, k: int, terms: _Terms) -> None:
        if len(terms.row):
            self._waiting[k].append(terms)
            self._left -= len(terms.row) + _TERMS_PER_CALL
        if self._left < 0:
            raise TooLarge

    def _add_constant(self, terms: _Terms, by: Any) -> None:
        weight = terms.weight * by
        if (kept := (terms.row > 0) & (weight != 0)).any():
            ones = np.full(len(weight), ONE)
            self._done.append(_Terms(terms.row, ones, terms.factor, weight).where(kept))

    def _scaled(self, terms: _Terms, by: np.ndarray) -> _Terms:
        factor = self._times(terms.factor, self._bases[by])
        return _Terms(terms.row, terms.element, factor, terms.weight * self._multiples[by])

    def _times(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The products of two lists of factors, which are added to the tape."""
        low, high = np.minimum(a, b).astype(np.int64), np.maximum(a, b).astype(np.int64)
        if (both := low != ONE).any():
            pairs, which = np.unique(low[both] << 32 | high[both], return_inverse=True)
            operands = compact((pairs >> 32).astype(ID)), compact(pairs.astype(ID)), 0.0
            high[both] = self._tape.append("fma", len(pairs), len(pairs), operands).start + which
        return high

    def _multiply_out(self) -> Quadratic:
        """A sparse product adds up the rows of data that share their coordinates and factors."""
        terms = _Terms(*map(np.concatenate, zip(*self._done)))
        rows, coordinates, factors = _matrix(terms, self._rows)
        linear = terms.where(terms.row == 0)
        parts = [(linear.element, np.full(len(linear.row), ONE), linear.factor, linear.weight)]
        if self._parabolas:
            a, b, factor, weight = map(np.concatenate, zip(*self._parabolas))
            left, right = rows[a].tocoo(), rows[b]
            if np.diff(right.indptr)[left.row].sum() > 20 * self._most:
                raise TooLarge
            factor = self._times(factors[left.col], factor[left.row])
            weighted = _Terms(left.row, coordinates[left.col], factor, left.data * weight[left.row])
            left, first, factor = _matrix(weighted, len(a))
            sums = (left.T @ right).tocoo()
            kept = np.maximum(first[sums.row], coordinates[sums.col]) != ONE
            i, j = sums.row[kept], sums.col[kept]
            factor = self._times(factor[i], factors[j])
            parts.append((first[i], coordinates[j], factor, sums.data[kept]))
        first, second, factor, weight = map(np.concatenate, zip(*parts))
        return Quadratic(first, second, factor, weight, self._tape)


def _matrix(terms: _Terms, height: int) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """With a column for each pair of an element and a factor, which are returned too."""
    columns, codes = pd.factorize((terms.element.astype(np.int64) + 1) << 32 | terms.factor + 1)
    matrix = sp.csr_array((terms.weight, (terms.row, columns)), (height, len(codes)))
    return matrix, (codes >> 32) - 1, (codes & 0xFFFFFFFF) - 1


def _merged(parts: list[_Terms]) -> _Terms:
    """With like terms added up, or their number could double at each step of a recursion."""
    if len(parts) == 1:
        return parts[0]
    terms = _Terms(*map(np.concatenate, zip(*parts)))
    if not terms.row.any() and np.bincount(terms.element - terms.element.min()).max() == 1:
        return terms
    matrix, elements, factors = _matrix(terms, terms.row.max() + 1)
    sums = matrix.tocoo()
    return _Terms(sums.row, elements[sums.col], factors[sums.col], sums.data)
