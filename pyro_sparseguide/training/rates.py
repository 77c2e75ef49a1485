"""How fast the coordinates that every batch moves should go, and the average of where they went."""

import numpy as np

from ..linalg.gaussian import Gaussian
from ..variational.schedule.averaging import from_regressions, to_regressions

FASTEST = 0.5  # one batch alone would collapse a scale that it says little about
_PATIENCE = 4  # steps before the rate starts to fall, as the root of their number
_MEMORY = 0.1  # the share of the newest move in the record of moves
_PERSISTENT = 0.55  # squared mean move over mean squared move; noise alone seldom passes a third
_JUMP = 30.0  # a squared move this many times the usual one means that the data have changed


class RateSchedule:
    """The rate falls with ``age``, which is cut whenever the iterates are going somewhere."""

    def __init__(self, age: float) -> None:
        self.age = age
        self._mean, self._square, self._seen = np.empty(0), np.empty(0), 0

    def rate(self, fastest: float, slowest: float) -> float:
        return max(min(fastest, FASTEST) / np.sqrt(1 + self.age / _PATIENCE), slowest)

    def note(self, move: np.ndarray) -> None:
        """:param move: of the globals, in their SDs and for a rate of one."""
        if len(move) != len(self._mean):  # another kind of batch, which moves other coordinates
            self._mean, self._square, self._seen = np.zeros_like(move), np.zeros_like(move), 0
        jump = self._seen > 1 / _MEMORY and np.mean(move**2 / self._square) > _JUMP
        self._mean = (1 - _MEMORY) * self._mean + _MEMORY * move
        self._square = (1 - _MEMORY) * self._square + _MEMORY * move**2 + np.finfo(float).tiny
        self._seen += 1
        drift = np.max(self._mean**2 / self._square) > _PERSISTENT
        self.age = 0 if jump else self.age / 2 if drift else self.age + 1


class PolyakAverage:
    """Of some coordinates' iterates, weighted by their age. Columns are averaged as in ``fit``."""

    def __init__(self, q: Gaussian) -> None:
        self.loc, self._factor = q.loc.copy(), to_regressions(q)

    def add(self, q: Gaussian, age: float) -> Gaussian:
        share = 2 / (age + 2)
        self.loc += share * (q.loc - self.loc)
        self._factor += share * (to_regressions(q) - self._factor)
        return from_regressions(self.loc.copy(), q.pattern, self._factor.copy())
