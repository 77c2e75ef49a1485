"""Split the log density's terms, and expand those that no scale enters by their mean Hessian."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...graph.compile.assembly import GRADIENT
from ...graph.compile.rolling import Rolled, roll
from ...graph.runtime.program import Engine
from ...graph.tape import ID, Ops, compact, numbers, spell
from ...structure.colouring import Colouring
from .expansion import ONE, TooLarge

_MOST_GRADIENTS = 300  # of the allowed work, that the Hessians may cost


def terms_of(tape: Rolled, chosen: np.ndarray) -> Rolled:
    """The tape that adds up only the terms that a mask of its elements holds."""
    copy, terms = Ops(), [np.empty(0, ID)]
    copy.ops, copy.starts = [replace(op, weight=None) for op in tape.ops], list(tape.starts)
    copy.size = tape.size
    for op in (op for op in tape.ops if op.weight is not None):
        weight = spell(op.weight, op.size)
        if count := (kept := chosen[op.start : op.start + op.size] & (weight != 0)).sum():
            operands = compact(numbers(op)[kept]), compact(weight[kept]), 0.0
            terms.append(numbers(copy.append("fma", int(count), int(count), operands)))
    if not len(joined := np.concatenate(terms)):
        return roll(copy, np.zeros(()), joined)
    total = copy.append("sum", 1, len(joined), (compact(joined),), 0)
    return roll(copy, numbers(total), terms[0])


def mean_taylor_terms(
    tape: Rolled, graph: sp.csr_array, mapped: np.ndarray, draws: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two coordinates and the weight of each term, from the mean gradient and Hessian.

    A natural step reads its Hessian by the same ``Colouring``, but of a whole density and into a
    factor's pattern. This one is of some terms and some coordinates, which have neither.

    :param draws: a row for each.
    """
    engine, colouring = Engine(tape), Colouring(graph[mapped][:, mapped])
    if len(colouring) * len(draws) * engine.elements > _MOST_GRADIENTS * most:
        raise TooLarge
    first, second = mapped[colouring.rows], mapped[colouring.columns]
    weight, count = np.empty(len(first)), engine.vectors_at_once(len(draws))
    for start in range(0, len(colouring), count):
        colours = range(len(colouring))[start : start + count]
        vectors = np.zeros((len(colours), engine.dim))
        vectors[:, mapped] = colouring[start : colours.stop]
        try:
            products = engine.products(draws, vectors, summed=True)[:, 0]
        except (RuntimeError, NotImplementedError):  # torch lacks a second derivative
            raise TooLarge from None
        for k, product in zip(colours, products):
            weight[colouring.entries(k)] = product[first[colouring.entries(k)]]
    slopes = engine.evaluate(draws, GRADIENT, summed=True)[1][0, mapped]
    weight = np.append(weight / (1 + (first == second)), slopes) / len(draws)
    first, second, kept = np.append(first, mapped), np.append(second, 0 * mapped + ONE), weight != 0
    return first[kept], second[kept], weight[kept]
