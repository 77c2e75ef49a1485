"""The natural-gradient fit: the order of its phases, and the loop that runs them."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...progress import Report
from ..objective import Outcome
from ..step.curvature import FirstOrder, SecondOrder
from ..step.differenced import Differenced
from ..step.stepper import Iterate, Stepper, Stop
from .averaging import Averager
from .limits import Budget, ImproperCheck, Limits
from .phases import Ending, Phase, approach, begin, new_averager, settle

_MOST_APPROACHES = 4  # a drift that outlasts these is noise, and is left to the averaging
_CHECK_INTERVAL = 5  # steps between looks for an improper posterior, which cost a pass over T
UNSETTLED = "it was still changing"


class NaturalFit:
    """Takes a ``Stepper`` through the phases, within a budget.

    :param pinned: a coordinate that keeps its start until the others have followed it.
    :param trained: whether the start is to be left just as it is.
    """

    def __init__(
        self,
        stepper: Stepper,
        limits: Limits,
        report: Report = lambda count, elbo: None,
        pinned: int | None = None,
        trained: bool = False,
    ) -> None:
        self.stepper, self.report, self._budget = stepper, report, Budget(limits)
        self._beginning = begin(stepper, pinned, trained)
        self.history: list[float] = []
        self._averager: Averager | None = None  # that of the present phase

    def run(self) -> Outcome:
        try:
            with np.errstate(all="ignore"):
                for iterate in self.steps():
                    self.report(len(self.history), iterate.elbo)
        except Stop as stop:
            return self.outcome(str(stop))
        return self.outcome("")

    def outcome(self, trouble: str) -> Outcome:
        average, stepper = self._averager.average if self._averager else None, self.stepper
        return Outcome(average or stepper.safe, self.history, stepper.curvature.name, trouble)

    def steps(self) -> Iterator[Iterate]:
        """Take steps until converged. Raises ``Stop`` if that cannot be."""
        phases, check = self._phases(), ImproperCheck(self.stepper.objective)
        plan = next(phases)
        while self._budget.allows(self.stepper, self.history):
            iterate = self.stepper.step(plan)
            self.history.append(iterate.elbo)
            yield iterate
            if len(self.history) % _CHECK_INTERVAL == 0 and (why := check.trouble(self.stepper.q)):
                self._averager = None
                raise Stop(why)
            try:
                plan = phases.send(iterate)
            except StopIteration:
                return
        gaps = self._averager.gaps if self._averager else np.zeros(1)
        sites = self.stepper.objective.sites
        where = f"; {sites(gaps >= gaps.max() / 2)} moved most" if gaps.any() else ""
        raise Stop(
            f"{UNSETTLED} after {len(self.history):,} steps{where}. Raise max_steps, or "
            "continue with guide=result.guide"
        )

    def _phases(self) -> Phase[None]:
        stepper, objective = self.stepper, self.stepper.objective
        yield from self._beginning
        for approaches in itertools.count(1):
            if not isinstance(curvature := stepper.curvature, SecondOrder):
                break
            self._averager = None
            if not (yield from approach(stepper, curvature)):
                stepper.curvature = (
                    Differenced(objective, curvature.pattern, curvature.colouring)
                    if objective.latents < objective.dim
                    else FirstOrder(objective, curvature.pattern)
                )
                stepper.move_to(stepper.best.q)
                stepper.stretch.shrink(0)
                continue
            if curvature.exact:
                return
            self._budget.has_arrived = True
            averager = self._averager = new_averager(stepper)
            ending = yield from settle(stepper, averager, approaches < _MOST_APPROACHES)
            if ending is Ending.CONVERGED:
                return
            if ending is Ending.HESSIANS_WASTED:
                stepper.curvature = FirstOrder(objective, stepper.q.pattern)
                stepper.move_to(averager.average or stepper.safe)
        self._averager = new_averager(stepper)
        yield from settle(stepper, self._averager, may_leave=False)
