"""The paper's stopping rule."""

import math

from ...errors import check_count

_SPREADS, _SLACK = 3, 1  # SDs of a step's ELBO, and nats for an exact guide, whose SD is zero


class StoppingRule:
    """Stop when the ELBO, averaged over windows of ``F`` steps, has stopped setting records.

    The run ends once more than ``M`` windows in a row fall short of the best so far. That happens
    both when the ELBO has levelled off and when it is falling, so the rule also says which::

        rule = StoppingRule()
        while not rule.update(-svi.step(data)):
            pass
        assert rule.converged

    :param F: the steps in a window.
    :param M: the windows in a row that may fall short without ending the run.
    """

    def __init__(self, F: int = 2500, M: int = 3) -> None:
        check_count("F", F)
        check_count("M", M, least=0)
        self.F, self.M = F, M
        #: The mean ELBO of each full window.
        self.averages: list[float] = []
        #: Whether the run ended on a level ELBO.
        self.converged = False
        #: Whether it ended on a falling or non-finite one.
        self.diverged = False
        self._window: list[float] = []
        self._best, self._best_spread, self._misses = -math.inf, 0.0, 0

    def update(self, elbo: float) -> bool:
        """Record one step's ELBO (the negative of Pyro's loss). True when it is time to stop."""
        self._window.append(float(elbo))
        if len(self._window) == self.F:
            self._close_window()
        return self.converged or self.diverged

    def _close_window(self) -> None:
        window, self._window = self._window, []
        mean = sum(window) / self.F
        self.averages.append(mean)
        if self._best < mean < math.inf:
            self._best, self._misses = mean, 0
            self._best_spread = math.sqrt(sum((x - mean) * (x - mean) for x in window) / self.F)
        else:
            self._misses += 1
        if self._misses > self.M:
            # A level ELBO stays within the spread of single steps, even after an outlier.
            recent = self.averages[-min(2, self._misses) :]
            level = any(self._best - x <= _SPREADS * self._best_spread + _SLACK for x in recent)
            self.converged = level and math.isfinite(mean)
            self.diverged = not self.converged
