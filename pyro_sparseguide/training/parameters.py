"""Train a model's own parameters on data that stay the same, with nothing to tune."""

from dataclasses import replace

import numpy as np
import torch

from ..linalg.gaussian import Gaussian
from ..variational.lbfgs import LBFGS
from .batches.eager import BatchDensity

_ITERATIONS = 10  # in a step: they cost about as much as the natural step that they follow
_MEMORY = 30  # steps; a network's weights have many directions to learn
_FIRST_MOVE = 0.01  # of a parameter, before anything is known of the curvature
_NEGLIGIBLE = 1e-4  # nats promised; iterations that gain less only fit this step's draws


class ParameterSearch:
    """L-BFGS in the parameters and the Gaussian's mean together, on one set of draws a step.

    Moving the mean too spares the zigzag between a network's bias and the intercepts' level.
    """

    def __init__(self, params: list[torch.Tensor], latents: int) -> None:
        self.params, self._latents = params, latents
        self._sizes = [param.numel() for param in params]
        self._lbfgs: LBFGS | None = None

    def run(self, density: BatchDensity, q: Gaussian, noise: np.ndarray) -> Gaussian:
        """Moves the parameters, and returns the Gaussian with its mean moved."""
        points, place = q.place(noise), self._read()
        value, slope = self._evaluate(density, q, points)
        if not np.isfinite(value + slope.sum()):
            return q
        if self._lbfgs is None:
            first = _FIRST_MOVE / max(np.abs(slope[0, self._latents :]).max(), 1e-100)
            self._lbfgs = LBFGS(1, _MEMORY, first, self._latents)
        length = np.ones((1, 1))
        try:
            for _ in range(_ITERATIONS):
                direction = self._lbfgs.direction(slope)
                if np.vdot(direction, slope) < _NEGLIGIBLE:
                    break
                white, move = np.split((length * direction)[0], [self._latents])
                moved = replace(q, loc=q.place(white))
                self._write(place + move)
                new_value, new_slope = self._evaluate(density, q, points + (moved.loc - q.loc))
                rise = np.array([new_value - value])
                kept, length = self._lbfgs.judge(direction, length, rise, slope, new_slope)
                if kept.item():
                    points += moved.loc - q.loc
                    q, place, value, slope = moved, place + move, new_value, new_slope
        finally:
            self._write(place)
        return q

    def _evaluate(
        self, density: BatchDensity, q: Gaussian, points: np.ndarray
    ) -> tuple[float, np.ndarray]:
        values, gradients = density.value_and_gradient(points)
        own = [part.double().numpy().ravel() for part in density.param_gradients]
        return values.mean(), np.concatenate([q.whiten(gradients.mean(0)), *own])[None]

    def _read(self) -> np.ndarray:
        return np.concatenate([param.detach().double().numpy().ravel() for param in self.params])

    def _write(self, place: np.ndarray) -> None:
        for param, part in zip(self.params, torch.from_numpy(place).split(self._sizes)):
            param.data.copy_(part.view(param.shape))
