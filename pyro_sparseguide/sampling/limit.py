"""The correction of a large model, whose globals the data have made Gaussian.

The fit has their mean and covariance wrong, by ever more SDs as the model grows. Both follow from
the score ``g`` of the globals at exact draws of the rest: by Fisher's identity the marginal's
gradient is the mean of ``g``, and by Louis's its precision is the joint one less the covariance of
``g``. In the transport's coordinates that covariance is small, so a few dozen draws are enough.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..linalg.triangular import solve
from ..progress import Report
from .attempt import Attempt
from .frames import FixedFrame, Frame
from .hmc import Hmc, State
from .proposal import moments
from .space import Space
from .survey import first_transport
from .transport import Transport
from .weighted import Remainder, WeightedDraws

_CHAINS = 2
_LENIENT_SWEEPS = 3  # before the locals are near enough to the posterior to be judged by energy
_LEAST_SWEEPS, _MOST_SWEEPS = 5, 200
_ARRIVED = 2.0  # SDs; a shorter Newton step is as much noise as progress
_FAR = 6.0  # SDs from the nearest node, past which the map is solved again
_LEAST_LEFT = 0.05  # of the joint precision; the difference is too noisy to go below this
_WANTED_ERRORS, _TRUSTED_ERRORS = (0.05, 0.035), (0.35, 0.15)  # of the shift in SDs, and the width
_REACH = 2.0  # SDs at which a global must still look Gaussian
_SKEW = 0.6  # nats by which the two sides may differ there: a shift of about 0.2 SD in the tails
_SAME_SHIFT, _SAME_WIDTH = 0.1, 0.07  # within these, or the noise, the Gaussian stands
_STILL = 1e8  # times less spread than in the fit
_DRAWS = 4096


class _Estimate(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    errors: np.ndarray  # (2, globals): of the shift and of the width


class _Conditional:
    """Chains on the locals, given ``held``: the scales, then the other globals' ``z``."""

    def __init__(self, space: Space, transport: Transport | None) -> None:
        self.space, self.transport, q = space, transport, space.gaussian
        self.scales = transport.scales if transport else np.empty(0, int)
        self.riders = space.watched[~np.isin(space.watched, self.scales)]
        self.globals = np.append(self.scales, self.riders)
        self.hmc, self.steps = Hmc(space, self.globals), q.sd[self.scales]
        self.held = np.append(q.loc[self.scales], np.zeros(len(self.riders)))
        self.z = space.noise(_CHAINS) * self.hmc.metric.free
        self.hold(self.held)

    def hold(self, held: np.ndarray) -> None:
        self.held, self._frame = held, self._frame_at(held)
        self.z[:, self.riders] = held[len(self.scales) :]
        points = self._frame.place(self.z)
        self._state = State(self.z, points, self.space.value(points))

    def sweep(self, tuning: bool, lenient: bool = False) -> bool:
        """Returns whether all went well."""
        self._state, diverged = self.hmc.move(self._state, self._frame, tuning, lenient)
        self.z = self._state.z
        return lenient or not diverged.any()

    def rise(self, offset: np.ndarray) -> np.ndarray:
        """Each chain's change in log density if ``held`` were moved."""
        frame, z = self._frame_at(self.held + offset), self.z.copy()
        z[:, self.riders] += offset[len(self.scales) :]
        volume = self.space.total(frame.log_scales - self._frame.log_scales)
        return self.space.value(frame.place(z)) - self._state.value + volume

    def scores(self) -> np.ndarray:
        """A row for each chain."""
        space, units = self.space, np.eye(len(self.scales), len(self.held))
        pulls = space.complete(self._frame.pull(space.gradient(self._state.points)))
        slopes = [
            (self.rise(h * u) - self.rise(-h * u)) / (2 * h) for h, u in zip(self.steps, units)
        ]
        return np.column_stack([*slopes, pulls[:, self.riders]])

    def joint_precision(self) -> np.ndarray:
        """The scales' block is measured. The transport has made the rest the identity."""
        count, precision = len(self.scales), np.eye(len(self.held))
        units = self.steps[:, None] * np.eye(count, len(self.held))
        for i in range(count):
            for j in range(i, -1, -1):
                step = units[i] + units[j] * (j < i)
                bend = -(self.rise(step) + self.rise(-step)).mean()
                if j < i:
                    bend = (bend - precision[[i, j], [i, j]] @ self.steps[[i, j]] ** 2) / 2
                precision[i, j] = precision[j, i] = bend / (self.steps[i] * self.steps[j])
        return precision

    def _frame_at(self, held: np.ndarray) -> Frame:
        theta = held[: len(self.scales)]
        if self.transport is None:
            return FixedFrame(self.space.gaussian)
        self.space.charge(1)
        return FixedFrame(self.transport.gaussian(theta))


def correct_in_the_limit(space: Space, budget: float, report: Report) -> Attempt:
    chains = _Conditional(space, first_transport(space, budget / 2))
    precision = _approach(chains, 0.7 * budget)
    if precision is None:
        return Attempt(failure="did not settle")
    scores: list[np.ndarray] = []
    while True:
        if not chains.sweep(tuning=False):
            return Attempt(failure="met a funnel or a cliff")
        scores.append(chains.scores())
        report(chains.hmc.gradients, float("nan"))
        if len(scores) >= _LEAST_SWEEPS:
            found = _estimate(chains.held, precision, np.array(scores))
            done = space.spent > budget or len(scores) >= _MOST_SWEEPS
            if done or (found.errors.T <= _WANTED_ERRORS).all():
                return _judge(chains, found)


def _approach(chains: _Conditional, limit: float) -> np.ndarray | None:
    """Newton steps until the globals stand still. Returns their joint precision there."""
    space, count = chains.space, len(chains.scales)
    for _ in range(_LENIENT_SWEEPS):
        chains.sweep(tuning=True, lenient=True)
    precision = chains.joint_precision()
    while np.isfinite(precision).all() and np.linalg.eigvalsh(precision)[0] > 0:
        score = chains.scores().mean(0)
        step = np.linalg.solve(precision, score)
        held, distance = chains.held + step, (step @ score / len(step)) ** 0.5
        if not np.isfinite(distance) or space.spent > limit and distance > 2 * _ARRIVED:
            break
        if chains.transport and chains.transport.interpolator.gaps(held[None, :count]).min() > _FAR:
            chains.transport.mend(held[:count])
        chains.hold(held)
        if distance < _ARRIVED or space.spent > limit:
            chains.sweep(tuning=True)
            return (precision + chains.joint_precision()) / 2
        chains.sweep(tuning=True, lenient=True)
    return None


def _estimate(held: np.ndarray, joint: np.ndarray, scores: np.ndarray) -> _Estimate:
    """:param scores: of shape ``(sweeps, chains, globals)``."""
    root = np.linalg.inv(np.linalg.cholesky(joint)).T
    white = scores @ root
    flat = white.reshape(-1, len(held))
    # A chain that is refused repeats itself, which the steps between sweeps show.
    moving = np.clip(
        (np.diff(white, axis=0) ** 2).mean() / (2 * flat.var(0).mean() + 1e-300), 1e-3, 1
    )
    count = max(len(flat) * moving / (2 - moving), 1.5)
    centred = flat - flat.mean(0)
    missing, vectors = np.linalg.eigh(centred.T @ centred / len(flat) * count / (count - 1))
    basis, left = root @ vectors, np.maximum(1 - missing, _LEAST_LEFT)
    covariance = basis / left @ basis.T
    share = basis**2 @ (missing / left**2) / covariance.diagonal()
    step = covariance @ scores.mean((0, 1))
    width_error = share / np.sqrt(2 * count)
    shift_error = np.sqrt(share / count + (2 * width_error * step) ** 2 / covariance.diagonal())
    return _Estimate(held + step, covariance, np.stack([shift_error, width_error]))


def _judge(chains: _Conditional, found: _Estimate) -> Attempt:
    space, q, at = chains.space, chains.space.gaussian, chains.globals
    draws = _draws(chains, found)
    mean, covariance = moments(draws.values(at), draws.weights)
    sd = covariance.diagonal() ** 0.5
    gaps = np.stack([np.abs(mean - q.loc[at]) / sd, np.abs(np.log(sd / q.sd[at]))])
    noticed = (gaps > 2 * found.errors) & (gaps.T > (_SAME_SHIFT, _SAME_WIDTH)).T
    ess, (unsure, moved) = np.full(space.dim, np.nan), np.zeros((2, space.dim), bool)
    ess[at] = np.minimum(1 / found.errors[0] ** 2, _DRAWS)
    unsure[at] = ~(found.errors.T <= _TRUSTED_ERRORS).all(1)
    moved[at] = (noticed & (gaps.T > (0.3, 0.16)).T).any(0)
    failure = "ran out of time before it was precise" if unsure.any() else ""
    if len(skewed := at[_skewed(chains, found)]):
        unsure[skewed] = moved[skewed] = True
        failure = "of a large model needs Gaussian globals, and these are skewed"
    return Attempt(draws if noticed.any() else None, None, failure, unsure, moved, ess)


def _skewed(chains: _Conditional, found: _Estimate) -> np.ndarray:
    """By the odd part of the density along each global, less its linear term."""
    steps = _REACH * found.covariance / found.covariance.diagonal()[:, None] ** 0.5
    tested = np.isin(chains.globals, np.append(chains.scales, chains.space.logarithms))
    skewed = np.zeros(len(steps), bool)
    for k in np.flatnonzero(tested):
        odd = [(chains.rise(s * steps[k]) - chains.rise(-s * steps[k])).mean() for s in (1, 0.5)]
        skewed[k] = not abs(odd[0] - 2 * odd[1]) / 0.75 < _SKEW
    return skewed


def _draws(chains: _Conditional, found: _Estimate) -> WeightedDraws:
    """Of the globals, with the conditional Gaussian at their mean for everything else."""
    space, transport, count = chains.space, chains.transport, len(chains.scales)
    kept, theta = np.sort(chains.globals), found.mean[:count]
    q = transport.gaussian(theta) if transport else space.gaussian
    even = qmc.Sobol(len(kept), seed=space.common).random(_DRAWS).clip(1e-9)
    held = found.mean + ndtri(even) @ np.linalg.cholesky(found.covariance).T
    marginal, places = q.around(kept)
    noise = space.common.standard_normal((_DRAWS, marginal.dim))
    noise[:, places[np.searchsorted(kept, chains.scales)]] = 0
    noise[:, places[np.searchsorted(kept, chains.riders)]] = held[:, count:]
    offsets = marginal.place(noise)[:, places] - q.loc[kept]
    responses = solve(q.pattern, q.values, q.whiten(kept[:, None] == np.arange(q.dim)), True)
    for k, step in enumerate(np.diag(chains.steps)):
        assert transport is not None
        ends = [transport.gaussian(theta + sign * step).loc for sign in (1, -1)]
        row = responses[np.searchsorted(kept, chains.scales[k])]
        row[:] = (ends[0] - ends[1]) / (2 * step[k])
        offsets += np.outer(held[:, k] - theta[k], row[kept])
    if transport:  # whose Gaussians leave the scales standard normal, not still
        q.values[q.pattern.diagonal[chains.scales]] = _STILL / chains.steps
    rest = Remainder(q, np.linalg.solve(responses[:, kept], responses))
    return WeightedDraws(
        kept, q.loc[kept], offsets.astype(np.float32), np.full(_DRAWS, 1 / _DRAWS), rest
    )
