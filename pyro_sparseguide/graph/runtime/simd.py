"""A Numba type for ``LANES`` doubles, for kernels that treat that many points alike.

Numba does not vectorise a loop that reads and writes rows of one array. These values are vectors
whatever the loop. They come from and go to the rows of a C-contiguous matrix, and have ``+``,
``-``, ``*`` and ``/`` among themselves.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ...linalg.jit import bare_kernel
from . import functions
from .lanes import LANES, REALS, WORD, Lanes, splat, transpose


class _Vector(types.Type):
    """Numba's type for one row of lanes."""

    def __init__(self) -> None:
        super().__init__("pyro_sparseguide.vector")


_VECTOR = _Vector()


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    """Has Numba keep that type in an LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, REALS)


def _define(operation: Callable, instruction: str) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Callable:
        return lambda a, b: _VECTOR if a == b == _VECTOR else None

    @lower_builtin(operation, _Vector, _Vector)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _code)
    _define(getattr(operator, "i" + _name), _code)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, args[0])
    width = cgutils.unpack_tuple(builder, matrix.shape)[1]
    place = builder.gep(matrix.data, [builder.add(builder.mul(args[1], width), args[2])])
    return builder.bitcast(place, REALS.as_pointer())


@intrinsic
def load(typing, matrix, row, column):  # type: ignore[no-untyped-def]
    """``matrix[row, column : column + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    if matrix.layout == "C":
        return _VECTOR(matrix, types.int64, types.int64), emit


@intrinsic
def store(typing, matrix, row, column, value):  # type: ignore[no-untyped-def]
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

    if matrix.layout == "C":
        return types.void(matrix, types.int64, types.int64, _VECTOR), emit


@intrinsic
def repeat(typing, number):  # type: ignore[no-untyped-def]
    return _VECTOR(types.float64), lambda _, builder, __, args: splat(builder, args[0]).value


@intrinsic
def sqrt(typing, value):  # type: ignore[no-untyped-def]
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Lanes(builder, args[0]).intrinsic("sqrt").value

    return _VECTOR(_VECTOR), emit


@intrinsic
def exp(typing, value):  # type: ignore[no-untyped-def]
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return functions.exp(Lanes(builder, args[0])).value

    return _VECTOR(_VECTOR), emit


def aligned(rows: int, columns: int, fill: np.ndarray | float | None = None) -> np.ndarray:
    """A matrix that begins on a cache line, so that no vector straddles two."""
    memory = np.empty(rows * columns + LANES)
    start = -memory.__array_interface__["data"][0] % 64 // 8
    matrix = memory[start : start - LANES].reshape(rows, columns)
    if fill is not None:
        matrix[:] = fill
    return matrix


def transposed(matrix: np.ndarray) -> np.ndarray:
    """A contiguous copy, several times quicker than NumPy's."""
    out = aligned(*matrix.shape[::-1])
    _transpose(np.ascontiguousarray(matrix, float), out)
    return out


@intrinsic
def _transpose_square(typing, matrix, row, column, out):  # type: ignore[no-untyped-def]
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def rows(array: Any, i: Any, j: Any) -> list[Any]:
            places = ((array, builder.add(i, WORD(k)), j) for k in range(LANES))
            return [_address(context, builder, signature, place) for place in places]

        square = [builder.load(place, align=8) for place in rows(*args[:3])]
        for value, place in zip(transpose(builder, square), rows(*args[:0:-1])):
            builder.store(value, place, align=8)

    return types.void(matrix, types.int64, types.int64, matrix), emit


@bare_kernel
def _transpose(matrix: np.ndarray, out: np.ndarray) -> None:
    height, width = len(matrix) // LANES * LANES, len(out) // LANES * LANES
    for i in range(0, height, LANES):
        for j in range(0, width, LANES):
            _transpose_square(matrix, i, j, out)
    for i in range(len(matrix)):
        for j in range(width if i < height else 0, len(out)):
            out[j, i] = matrix[i, j]
