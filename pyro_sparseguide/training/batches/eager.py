"""A batch's density, straight from Pyro: data that change at every step cannot pay for a trace."""

import math
import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from ...model.density.gradients import check_differentiable, differentiate
from ...model.density.log_joint import FAILURES
from ...model.vmapping import ErrorWatch
from ...progress import is_interrupt
from ...upstream.of_pyro import validates_by_default
from ...upstream.of_torch import quiet_vmap
from .batch import Batch, BatchTrace

_WORK_PER_TERM, _LEAST_WORK = 10, 20_000  # of a point, in the units of `Density.work`
_RUN_WORK = 300_000  # what a point costs more if it needs a run of the model to itself
_MOST_TERMS = 1 << 20  # in one run of many points, so that memory does not grow with their number


@dataclass
class Vectorising:
    """Whether the model can be run on many points at once. It is found out once."""

    works: bool = True
    #: Whether it may catch an error that only some of the points give.
    fallible: bool = True
    #: Whether it catches the errors of Pyro's validation, which only a plain run can raise.
    validated: bool = False


class BatchDensity:
    """A ``Density`` that runs the model, on many points at once where ``vmap`` allows."""

    def __init__(self, batch: Batch, trace: BatchTrace, vectorising: Vectorising) -> None:
        self._batch, self._vectorising, self.params = batch, vectorising, trace.params
        self.dim, self._chunk = batch.pattern.dim, max(_MOST_TERMS // trace.elements, 1)
        overhead = _LEAST_WORK if vectorising.works else _RUN_WORK
        self.work = _WORK_PER_TERM * trace.elements + overhead
        #: From the last ``value_and_gradient``: the mean value, and its gradient in ``params``.
        self.mean_value, self.param_gradients = np.nan, list[torch.Tensor]()

    def value(self, points: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            parts = torch.from_numpy(np.array(points)).split(self._chunk)
            return torch.cat([self._run(part) for part in parts]).numpy()

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self._differentiate(points, [])[1]

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients, sums = self._differentiate(points, self.params)
        self.mean_value, self.param_gradients = values.mean(), [s / len(points) for s in sums]
        return values, gradients

    @torch.enable_grad()
    def _differentiate(
        self, points: np.ndarray, params: list[torch.Tensor]
    ) -> tuple[np.ndarray, np.ndarray, list[torch.Tensor]]:
        values, gradients, sums = [], [], [torch.zeros_like(param) for param in params]
        for part in torch.from_numpy(points).split(self._chunk):
            value = self._run(part.requires_grad_())
            try:
                own, *rest = differentiate(value, [part, *params])
            except RuntimeError:
                check_differentiable(self._batch.named_terms(part[0]), [part, *params])
                raise
            values.append(value.detach())
            gradients.append(own)
            sums = [total + more for total, more in zip(sums, rest)]
        return torch.cat(values).numpy(), torch.cat(gradients).numpy(), sums

    def _run(self, points: torch.Tensor) -> torch.Tensor:
        if self._vectorising.validated:
            return torch.stack([self._run_one(point, True) for point in points])
        values = self._run_together(points) if self._vectorising.works else None
        if values is None:
            values = torch.stack([self._run_one(point, False) for point in points])
        if math.isnan(values.detach().sum()) and validates_by_default():
            # The model may catch the error that validation raises there, and go on.
            again = (self._run_one(p, True) if v.isnan() else v for p, v in zip(points, values))
            return torch.stack(list(again))
        return values

    def _run_together(self, points: torch.Tensor) -> torch.Tensor | None:
        known, watching, handled = self._vectorising, ErrorWatch(), sys.exception()
        density = partial(self._batch.log_density, around=(watching,) * known.fallible)
        try:
            with quiet_vmap():
                values = torch.vmap(density, randomness="same")(points)
        except Exception as error:  # a fault of the model's own comes up again in a plain run
            if is_interrupt(error, handled):
                raise
            known.works = isinstance(error, FAILURES)
            return None
        known.fallible = watching.fallible or watching.raised
        return None if watching.raised else values

    def _run_one(self, point: torch.Tensor, validate: bool) -> torch.Tensor:
        try:
            return self._batch.log_density(point, validate)
        except FAILURES:
            return point.sum() * torch.nan
