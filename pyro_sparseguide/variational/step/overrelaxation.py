"""Longer steps for the globals in the directions where plain steps crawl.

A scale parameter and the variances of its locals hold each other in place, so a natural-gradient
step covers only a small share of the way: a few percent in a volatility model. Successive
gradients reveal that share, and the step is stretched to match.
"""

import numpy as np

_MOST_STRETCH = 1e4  # along a flat direction the stretch would grow until a step overflowed
_MOST_COORDINATES = 48  # more directions than this cannot be learned within an approach
_MOST_GROWTH, _MOST_CUT = 2.0, 8.0  # in one step, whose gradients may mislead
_GROWING = 1.6  # after growth by this factor, a small step is no sign of arrival
_KEPT_AFTER_REFUSAL = 0.25  # more would repeat the overshoot, and none would have to be relearned


class Overrelaxation:
    """A symmetric matrix, with eigenvalues of at least one, on the whitened globals."""

    def __init__(self, order: np.ndarray, globals_: np.ndarray) -> None:
        self.coordinates = order[globals_[order]][-_MOST_COORDINATES:]
        self.matrix = np.eye(len(self.coordinates))
        self._last: np.ndarray | None = None
        #: Whether the last step covered so little that the stretch is likely to grow further.
        self.growing = False
        self.largest = 1.0

    def learn(self, gradient: np.ndarray) -> None:
        """Stretch along the last step if the gradient there hardly fell; shrink if it turned."""
        gradient, last = gradient[self.coordinates], self._last
        self._last = gradient
        if last is None or not last.any():
            return
        step = self.matrix @ last
        covered = 1 - step @ gradient / (step @ last)
        factor = 1 / np.clip(covered, 1 / _MOST_GROWTH, _MOST_CUT)
        self.matrix = self.matrix + (factor - 1) * np.outer(step, step) / (step @ last)
        self.shrink(1.0)
        self.growing = factor > _GROWING

    def shrink(self, factor: float) -> None:
        values, vectors = np.linalg.eigh(self.matrix)
        values = np.clip(values * factor, 1, _MOST_STRETCH)
        self.matrix, self.largest = vectors * values @ vectors.T, float(values.max(initial=1))

    def forget(self) -> None:
        self._last = None

    def back_off(self) -> None:
        """After a step that went too far for the gradients to be compared."""
        self.shrink(_KEPT_AFTER_REFUSAL)
        self.forget()

    def extra(self, gradient: np.ndarray) -> np.ndarray:
        """What the stretch adds to a whitened step."""
        extra, own = np.zeros_like(gradient), gradient[self.coordinates]
        extra[self.coordinates] = self.matrix @ own - own
        return extra

    def discount(self, step: np.ndarray) -> np.ndarray:
        """A whitened step of the globals, in units of the ELBO's own curvature."""
        values, vectors = np.linalg.eigh(self.matrix)
        return vectors @ (step[self.coordinates] @ vectors / np.sqrt(values))
