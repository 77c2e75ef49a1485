"""A log density with its derivatives, on batches of points held in NumPy arrays."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from .compile.assembly import BOTH, GRADIENT, VALUE
from .compile.rolling import Rolled, roll
from .record.lower import Lowered
from .runtime.lanes import LANES
from .runtime.program import Engine

_MOST_PRODUCTS = 1 << 17  # numbers in the products of one batch, so that they stay in the cache
_MOST_BRANCHES = 16  # tapes that are kept for the ways through a model's Python branches
_KEPT_FAILURES = 4  # each may be run through the model, to see if it catches the error
#: In :attr:`Density.work`, what an instruction, a call of torch and a point cost besides elements.
_INSTRUCTION_WORK, _CALL_WORK, _LEAST_WORK = 4, 20_000, 2000

Evaluate = Callable[[np.ndarray, bool], tuple[float, np.ndarray | None]]


class Density(Protocol):
    """``points`` has shape ``(draws, dim)``. A failed evaluation gives ``nan``, not an error."""

    dim: int
    #: The elements that one evaluation computes: a measure of cost that does not use the clock.
    work: int

    def value(self, points: np.ndarray) -> np.ndarray: ...

    def gradient(self, points: np.ndarray) -> np.ndarray: ...

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class CompiledDensity:
    """Runs a tape on several points at a time, so memory does not grow with their number.

    A tape holds wherever its guards do. A point that takes another way through the model's Python
    branches gets a tape of its own, which later points share.

    :param retrace: records the model at a point; ``None`` if it fails there.
    :param evaluate: runs the model itself, for points that no tape serves.
    """

    def __init__(
        self,
        lowered: Lowered,
        start: np.ndarray,
        retrace: Callable[[np.ndarray], Lowered | None] | None = None,
        evaluate: Evaluate | None = None,
    ) -> None:
        #: The tapes met so far, one for each way through the branches.
        self.tapes = [roll(lowered.tape, lowered.outputs[0], lowered.alarms)]
        self._engines = [first := Engine(self.tapes[0])]
        self._strong_zeros = False
        #: The last few finite points at which the tapes gave ``nan``. The model itself may not.
        self.failures: deque[np.ndarray] = deque(maxlen=_KEPT_FAILURES)
        self._retrace, self._evaluate, self._retraces = retrace, evaluate, 0
        self.dim, self.start, self.may_have_kinks = first.dim, start, lowered.may_have_kinks
        self.work = first.elements + 3 * self.dim + _INSTRUCTION_WORK * first.instructions
        self.work += _LEAST_WORK + sum(
            _CALL_WORK + len(call.inputs) * call.function.work for call in first.calls
        )

    def value(self, points: np.ndarray) -> np.ndarray:
        return self._run(points, VALUE)[0]

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self._run(points, GRADIENT)[1]

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._run(points, BOTH)

    def value_and_mean_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where one tape serves all points, their own gradients are never stored."""
        if not self._retrace:
            found, total = self._engines[0].evaluate(points, BOTH, summed=True)
            if _all_hold(found):
                total /= len(points)
                return found[:, 0], total[0]
        values, gradients = self.value_and_gradient(points)
        return values, gradients.mean(0)

    def hessian_products(
        self, points: np.ndarray, vectors: Sequence[np.ndarray] | np.ndarray, summed: bool = False
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield ``k`` with the Hessians of a batch of points times ``vectors[k]``.

        Batches come in order, each with every ``k`` in order. Work that does not involve the
        vector is shared between several.

        :param summed: whether the products of several points may come added up, as one.
        """
        batch = LANES * max(_MOST_PRODUCTS // (LANES * self.dim * max(len(vectors), 1)), 1)
        batch = len(points) if summed and not self._retrace else batch
        for start in range(0, len(points), batch):
            some = points[start : start + batch]
            groups = self._groups(some)
            count = min((e.vectors_at_once(len(some[rows])) for e, rows in groups), default=1)
            for first in range(0, len(vectors), count):
                ks = range(first, min(first + count, len(vectors)))
                chosen = np.ascontiguousarray(vectors[first : ks.stop], float)
                if len(groups) == 1 and len(some[groups[0][1]]) == len(some):
                    products = groups[0][0].products(some, chosen, summed)
                else:
                    products = np.full((len(ks), *some.shape), np.nan)
                    for engine, rows in groups:
                        products[:, rows] = engine.products(some[rows], chosen)
                yield from zip(ks, products)

    def has_hessians(self) -> bool:
        """False if some operation that is left to torch has no second derivative."""
        try:
            for engine in (engine for engine in self._engines if engine.calls):
                engine.products(self.start[None], np.ones((1, self.dim)))
        except (RuntimeError, NotImplementedError):
            return False
        return True

    def use_strong_zeros(self) -> None:
        """From now on, an element that the value does not feel adds no ``nan`` to a derivative."""
        self._strong_zeros = True
        self._engines = [self._engine(self.tapes[0])]

    def release(self) -> None:
        """Free the working memory. It is laid out again when next needed."""
        for engine in self._engines:
            engine.release()

    def _engine(self, tape: Rolled) -> Engine:
        tape.strong_zeros = self._strong_zeros
        return Engine(tape)

    def _run(self, points: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        found, slopes = self._engines[0].evaluate(points, order)
        if _all_hold(found):
            return found[:, 0], slopes
        strays = np.flatnonzero(found[:, 2])
        served, left = self._place(points, strays)
        for engine, rows in served:
            found[rows], own = engine.evaluate(points[rows], order)
            if order:
                slopes[rows] = own
        for row in left:
            value, slope = (
                self._evaluate(points[row], bool(order)) if self._evaluate else (np.nan,) * 2
            )
            found[row] = value, 0, 0
            if order:
                slopes[row] = slope
        values = np.where(found[:, 1], np.nan, found[:, 0])
        failed = (points[row] for row in np.flatnonzero(np.isnan(values))[:1])
        self.failures.extend(point.copy() for point in failed if np.isfinite(point).all())
        return values, slopes

    def _groups(self, points: np.ndarray) -> list[tuple[Engine, np.ndarray | slice]]:
        """The engine for each point's Hessian. A point at which the model fails has none."""
        first = self._engines[0]
        if not self._retrace:
            return [(first, slice(None))]
        flipped = first.evaluate(points, VALUE)[0][:, 2] != 0
        served, left = self._place(points, np.flatnonzero(flipped))
        for row in left:
            if np.isfinite(points[row]).all() and (lowered := self._retrace(points[row])):
                tape = roll(lowered.tape, lowered.outputs[0], lowered.alarms)
                served.append((self._engine(tape), np.array([row])))
        return [(e, rows) for e, rows in [(first, np.flatnonzero(~flipped)), *served] if len(rows)]

    def _place(
        self, points: np.ndarray, rows: np.ndarray
    ) -> tuple[list[tuple[Engine, np.ndarray]], list[int]]:
        """Find other tapes for these rows, recording new ones. Also returns the rows left over."""
        served, left, tried = [], [], 1
        while len(rows):
            if tried < len(self._engines):
                holds = self._engines[tried].evaluate(points[rows], VALUE)[0][:, 2] == 0
                served += [(self._engines[tried], rows[holds])] * bool(holds.any())
                rows, tried = rows[~holds], tried + 1
            elif not self._learn(points[rows[0]]):
                left.append(rows[0])
                rows = rows[1:]
        usual = [engine for engine, own in served if 2 * len(own) > len(points)]
        self._engines.sort(key=lambda engine: engine not in usual)  # the first costs least
        return served, left

    def _learn(self, point: np.ndarray) -> bool:
        """Whether a new tape was recorded, and holds at the point."""
        if not self._retrace or self._retraces >= _MOST_BRANCHES or not np.isfinite(point).all():
            return False
        lowered = self._retrace(point)
        if lowered is None:
            return False
        self._retraces += 1
        self.tapes.append(roll(lowered.tape, lowered.outputs[0], lowered.alarms))
        engine = self._engine(self.tapes[-1])
        if lowered.obstacle or engine.evaluate(point[None], VALUE)[0][0, 2]:
            return False
        self._engines.append(engine)
        return True


def _all_hold(found: np.ndarray) -> bool:
    """Whether no point has failed a check, left its tape's branches or come out ``nan``."""
    return not (np.count_nonzero(found[:, 1:]) or np.count_nonzero(np.isnan(found[:, 0])))


def replay(lowered: Lowered, point: np.ndarray) -> list[np.ndarray]:
    """Each of a recording's outputs at a point, in float64."""
    wanted = np.concatenate([np.ravel(output) for output in lowered.outputs])
    values = Engine(roll(lowered.tape, np.zeros(()), wanted)).evaluate(point[None], VALUE)[0]
    parts = np.split(values[0, 1:], np.cumsum([output.size for output in lowered.outputs]))
    return [part.reshape(output.shape) for part, output in zip(parts, lowered.outputs)]


class EagerDensity:
    """Calls a torch function once for each point, so that its Python runs every time."""

    def __init__(self, function: Evaluate, dim: int) -> None:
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
        return self.density.value(self.whole(points))

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self.density.gradient(self.whole(points))[:, : self.dim]

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.density.value_and_gradient(self.whole(points))
        return value, gradient[:, : self.dim]

    def whole(self, points: np.ndarray) -> np.ndarray:
        """With the held coordinates."""
        if not len(self.held):
            return points
        return np.hstack([points, np.tile(self.held, (len(points), 1))])
