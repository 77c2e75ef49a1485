"""The paper's algorithms: one draw a step, with ADADELTA step sizes.

Algorithm 2 holds a factor ``T`` of the precision. Algorithm 1, the baseline, holds a factor ``L``
of the covariance. Both keep the logarithm of the factor's diagonal.
"""

import math

import numpy as np

from ..linalg.gaussian import Gaussian
from ..linalg.jit import kernel
from ..linalg.triangular import add_outer, backward_solve, forward_multiply, forward_solve
from ..optim import EPS, RHO
from ..progress import Report
from .objective import Objective, Outcome
from .schedule.stopping import StoppingRule

_MOST_STEPS = 1_000_000
_MOST_SKIPPED = 100  # draws in a row that are not finite; no step then leads back
_LARGEST_GRADIENT = 1e150  # the square of a larger one would overflow
_BLOCK = 1 << 16  # noise is drawn this many numbers at a time


class AdadeltaFit:
    """Runs either algorithm until the paper's stopping rule ends it.

    :param start: its ``loc`` may end with the model's own parameters, which have no factor.
    :param of_covariance: whether ``start.values`` is Algorithm 1's ``L``, and so the result's.
    """

    def __init__(
        self,
        objective: Objective,
        start: Gaussian,
        of_covariance: bool,
        max_steps: int | None,
        report: Report,
    ) -> None:
        self.objective, self.pattern, self.of_covariance = objective, start.pattern, of_covariance
        self.max_steps, self.report = max_steps or _MOST_STEPS, report
        self.values, diagonal = start.values.copy(), start.pattern.diagonal
        self.params = np.concatenate([start.loc, start.values])
        self.params[objective.dim + diagonal] = np.log(start.values[diagonal])
        self.history: list[float] = []

    def run(self) -> Outcome:
        pattern, dim, rule = self.pattern, self.objective.dim, StoppingRule()
        factor = (pattern.starts, pattern.row_coordinates, self.values, self.of_covariance)
        evaluate = self.objective.density.value_and_gradient
        point, work = np.empty((1, dim)), np.empty_like(self.params)
        squares, skipped = np.zeros((2, len(self.params))), 0
        while True:
            for noise in self.objective.rng.standard_normal((_BLOCK // dim + 1, 1, pattern.dim)):
                entropy = _draw(*factor, self.params, noise, point)
                value, gradient = evaluate(point)
                elbo = float(value[0]) + entropy
                if math.isfinite(elbo) and _gradient(
                    *factor, self.params, noise, point, gradient, work
                ):
                    _update(self.params, work, squares)
                    _set_factor(pattern.starts, self.params[dim:], self.values)
                    skipped = 0
                else:  # the draw is dropped, and the last estimate stands in for its own
                    elbo, skipped = self.history[-1] if self.history else -math.inf, skipped + 1
                self.history.append(elbo)
                self.report(len(self.history), elbo)
                lost = skipped > _MOST_SKIPPED
                if rule.update(elbo) or lost or len(self.history) >= self.max_steps:
                    return self.outcome(self._trouble(rule, lost))

    def outcome(self, trouble: str) -> Outcome:
        gaussian = Gaussian(self.params[: self.objective.dim].copy(), self.pattern, self.values)
        return Outcome(gaussian, self.history, "adadelta", trouble)

    def _trouble(self, rule: StoppingRule, lost: bool) -> str:
        if rule.diverged or lost:
            return "the ELBO diverged. Start from a smaller init_scale, or use method='natural'"
        if rule.converged:
            return ""
        return f"the stopping rule was not met in {len(self.history):,} steps. Raise max_steps"


@kernel
def _draw(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    of_covariance: bool,
    params: np.ndarray,
    noise: np.ndarray,
    point: np.ndarray,
) -> float:
    """Put a draw in ``point``, and return ``-log q`` there."""
    dim, offset, entropy = point.shape[1], noise.copy(), 0.0
    if of_covariance:
        forward_multiply(starts, rows, values, offset)
    else:
        backward_solve(starts, rows, values, offset)
    for j in range(dim):
        point[0, j] = params[j]
    for j in range(noise.shape[1]):
        point[0, j] += offset[0, j]
        log_diagonal = params[dim + starts[j]]
        entropy += (noise[0, j] ** 2 + math.log(2 * math.pi)) / 2
        entropy += log_diagonal if of_covariance else -log_diagonal
    return entropy


@kernel
def _gradient(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    of_covariance: bool,
    params: np.ndarray,
    noise: np.ndarray,
    point: np.ndarray,
    model_gradient: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Put the ELBO's gradient in ``out``, and return whether it is safe to use."""
    dim, latents = point.shape[1], noise.shape[1]
    for j in range(dim):
        out[j] = model_gradient[0, j]
    factor, pull, offset = out[dim:], noise.copy(), np.empty_like(noise)
    factor[:] = 0.0
    if of_covariance:
        add_outer(starts, rows, out[:latents].reshape(1, latents), noise, factor)
    else:
        forward_multiply(starts, rows, values, pull)
        for j in range(latents):
            out[j] += pull[0, j]
            pull[0, j], offset[0, j] = out[j], params[j] - point[0, j]
        forward_solve(starts, rows, values, pull)
        add_outer(starts, rows, offset, pull, factor)
    for j in range(latents):
        factor[starts[j]] = factor[starts[j]] * values[starts[j]] + of_covariance
    safe = True
    for k in range(len(out)):
        safe &= abs(out[k]) < _LARGEST_GRADIENT
    return safe


@kernel
def _update(params: np.ndarray, gradient: np.ndarray, squares: np.ndarray) -> None:
    gradients, steps = squares[0], squares[1]
    for k in range(len(params)):
        gradients[k] = RHO * gradients[k] + (1 - RHO) * gradient[k] ** 2
        step = math.sqrt((steps[k] + EPS) / (gradients[k] + EPS)) * gradient[k]
        steps[k] = RHO * steps[k] + (1 - RHO) * step**2
        params[k] += step


@kernel
def _set_factor(starts: np.ndarray, params: np.ndarray, values: np.ndarray) -> None:
    for k in range(len(values)):
        values[k] = params[k]
    for j in range(len(starts) - 1):
        values[starts[j]] = math.exp(params[starts[j]])
