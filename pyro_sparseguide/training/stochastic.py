"""Natural steps on data that change from step to step, or beside an optimiser."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..structure.colouring import Colouring
from ..variational.objective import Objective, mirrored
from ..variational.schedule.phases import narrowed
from ..variational.step.differenced import Differenced
from ..variational.step.stepper import Plan, Stepper
from .batches.batch import Batch, BatchTrace
from .batches.eager import BatchDensity, Vectorising
from .guide_view import GuideView
from .proximal import Proximal
from .rates import FASTEST, PolyakAverage, RateSchedule

_TRAINED_AGE = 50  # a resumed run that started at full rate would throw its average away
_ROW_NOISE = 3.0  # rate times scale, if locals see only a share of their rows: more inflates scales
_FITTED = 0.15**2  # the locals' squared pull; globals that follow locals less fitted are biased
_MOST_HOLDS = 12  # steps on one batch; locals that need more can go on at their next visit
_HELD_PASSES = 2  # over the rows, or a scale would dive after locals that have seen none
_SLOWEST_BESIDE_PARAMS = 0.2  # of the first rate; slower latents would lag behind the parameters
_MOST_PAIRS = 4  # a run through Pyro is dear, and later steps average the noise
_SEARCH_PAIRS = 2  # with one, parameters would be fitted to the draws of a skewed posterior
_WHOLE = 1.001  # a scale this near a coordinate's weight means that it sees all of its data


class Step(NamedTuple):
    """A step that has been computed, and not yet written to the guide."""

    loss: float
    #: Holds the gradients in the model's parameters.
    density: BatchDensity
    q: Gaussian
    #: Fresh noise, for draws from ``q``.
    noise: np.ndarray
    #: How the globals moved, unless they were held.
    move: np.ndarray | None


class StochasticSteps:
    """A batch's own groups are fitted outright. All else takes a falling rate, and is averaged."""

    def __init__(self, view: GuideView, rng: np.random.Generator, vectorising: Vectorising) -> None:
        self._view, self._rng, self._vectorising = view, rng, vectorising
        self._fresh = view.is_untrained()
        self._schedule = RateSchedule(0 if self._fresh else _TRAINED_AGE)
        self._visits = np.full(view.dim, 0 if self._fresh else _TRAINED_AGE, np.int32)
        self._colouring: tuple[Pattern, Colouring] | None = None
        # The iterate of the coordinates that every batch has, of which the guide holds the average.
        self._common: tuple[np.ndarray, Gaussian, PolyakAverage] | None = None
        self._unfitted = True

    def step(self, batch: Batch, trace: BatchTrace, constant: bool) -> Step:
        """Nothing is changed until ``commit``.

        :param constant: whether the data are those of the last step, and so no source of noise.
        """
        q, density = self._read(batch), BatchDensity(batch, trace, self._vectorising)
        dense, grouped = self._view.globals[batch.coordinates], batch.weights > 1
        visits, rates = self._visits[batch.coordinates], self._rates(batch, trace, constant)
        logarithms = np.flatnonzero(self._view.logarithmic[batch.coordinates])
        names, seed = self._view.names(batch), int(self._rng.integers(2**62))
        waiting = ~grouped if grouped.any() else dense
        objective = Proximal(density, q, batch.weights, rates, waiting, logarithms, names, seed)
        curvature = Differenced(objective, q.pattern, self._colour(q.pattern))
        stepper = Stepper(objective, objective.scaled(q), curvature)
        stepper.pairs = min(stepper.pairs, _MOST_PAIRS)
        curvature.pairs = min(curvature.pairs, _MOST_PAIRS)
        if self._fresh and not visits.any():
            stepper.move_to(narrowed(objective, stepper.q, objective.noise(stepper.pairs), True))
        own = ~waiting & (rates == 1)
        if own.any() and (self._unfitted or not visits[own].all()):
            for _ in range(_MOST_HOLDS):
                iterate = stepper.step(Plan(1.0, global_rate=0.0))
                if max(np.mean(iterate.gradient[own] ** 2), iterate.change) < _FITTED:
                    break
        early = not own.any() and not waiting.all() and visits.max() < _HELD_PASSES / rates.min()
        held = early and self._fresh
        iterate = stepper.step(Plan(1.0, global_rate=0.0 if held else 1.0))
        self._unfitted = bool(own.any() and np.mean(iterate.gradient[own] ** 2) > _FITTED)
        moved = objective.unscaled(stepper.safe)
        watched = waiting if waiting.any() else ~waiting
        move = None if held else ((moved.loc - q.loc) / (moved.sd * rates))[watched]
        loss = -float(density.mean_value + objective.true_entropy)
        unscaled = Objective.half_noise(objective, _SEARCH_PAIRS)
        return Step(loss, density, moved, mirrored(unscaled), move)

    def commit(self, batch: Batch, step: Step, averaged: bool) -> None:
        """:param averaged: false if the model's parameters move, which an average would lag."""
        self._visits[batch.coordinates] += 1
        if step.move is not None:
            self._schedule.note(step.move)
        q, common = step.q, np.flatnonzero(batch.weights == 1)
        if averaged and len(common):
            pattern, entries = q.pattern.restrict(common)
            iterate = Gaussian(q.loc[common], pattern, q.values[entries])
            average = self._common[2] if self._common else PolyakAverage(iterate)
            self._common = common, iterate, average
            mean = average.add(iterate, self._schedule.age)
            q = replace(q, loc=q.loc.copy(), values=q.values.copy())
            q.loc[common], q.values[entries] = mean.loc, mean.values
        else:
            self._common = None
        self._view.write(q, batch.coordinates, batch.entries)

    def _read(self, batch: Batch) -> Gaussian:
        q = self._view.read(batch.pattern, batch.coordinates, batch.entries)
        common = np.flatnonzero(batch.weights == 1)
        if self._common and len(common) != self._common[1].dim:
            self._common = None
        if self._common:
            q.loc[common] = self._common[1].loc
            q.values[q.pattern.restrict(common)[1]] = self._common[1].values
        return q

    def _rates(self, batch: Batch, trace: BatchTrace, constant: bool) -> np.ndarray:
        weights, dense = batch.weights, self._view.globals[batch.coordinates]
        if constant:
            return np.where(dense, FASTEST, 1.0)
        share = np.minimum(weights / trace.scale, 1)  # of its data that a coordinate sees
        has_locals = not dense[weights == 1].all()
        fastest = _ROW_NOISE * share.min() if has_locals else 1.0
        slowest = _SLOWEST_BESIDE_PARAMS * min(fastest, FASTEST) if trace.params else 0.0
        rates = np.full(len(weights), self._schedule.rate(fastest, slowest))
        partial = np.minimum(1, _ROW_NOISE * share) / np.sqrt(1 + self._visits[batch.coordinates])
        return np.where(weights == 1, rates, np.where(share * _WHOLE >= 1, 1.0, partial))

    def _colour(self, pattern: Pattern) -> Colouring:
        known = self._colouring[0] if self._colouring else None
        if known is None or not (
            np.array_equal(known.row_coordinates, pattern.row_coordinates)
            and np.array_equal(known.starts, pattern.starts)
        ):
            self._colouring = pattern, Colouring(pattern.graph())
        assert self._colouring is not None
        return self._colouring[1]
