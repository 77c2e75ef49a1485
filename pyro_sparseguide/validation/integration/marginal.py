"""Importance weights for leaving sets out, each with a block of latents integrated out.

The weight of a draw is ``1 / p(set | the other latents, the other data)``, which is the mean of
``1 / likelihood`` over the block's conditional posterior (Li and others, arXiv 1404.2918). That
mean is estimated without bias, from Laplace approximations with and without the set.
"""

from typing import NamedTuple

import numpy as np

from ...graph.compile.assembly import BOTH, VALUE
from ...graph.replicas import replicate
from ...graph.runtime.program import Engine
from ..likelihood import Likelihood
from .proposals import STRATA, factorise, newton_steps, propose

_MOST_COPIES = 30_000_000  # elements, which bounds the memory
_BATCH = 1 << 19  # numbers in a batch's largest array
_FIRST_STEPS, _LATER_STEPS = 50, 8  # of Newton's: at the posterior mean, and from there at a draw
_SETTLED_GAIN = 0.01  # nats that a Newton step still promises; the weights make up for less
_UNSETTLED_SHARE = 0.002  # of the searches, which are not waited for
_LEAST_CURVATURE = 1e-12  # of the greatest, in a block that is flat in some direction
_LARGEST_TERM = 1e12  # a larger likelihood term swamps the rest, from which it must be taken away
_LOST_SHARE = 0.02  # of a set's Gaussian points; if more cannot be evaluated, its weights are void


class Laplace(NamedTuple):
    """Laplace approximations by draw and set: modes, and Cholesky factors of the precisions."""

    loc: np.ndarray
    factors: np.ndarray


class Integrator:
    """Integrates over the blocks of many sets at once, on one tape with a copy for each.

    :param blocks: a row of latents for each set, padded with -1. It may have no columns.
    :param rows: the observations that are left out, and ``owners`` the set of each.
    """

    def __init__(
        self, likelihood: Likelihood, blocks: np.ndarray, rows: np.ndarray, owners: np.ndarray
    ) -> None:
        tape = likelihood.tape
        replicas = replicate(tape, blocks, tape.watched[rows], owners, _MOST_COPIES)
        replicas.tape.strong_zeros = likelihood.strong_zeros
        self._engine, self._blocks, self._held = Engine(replicas.tape), blocks, likelihood.held
        self._source = Engine(replicas.source)
        self._shared, self._sizes = replicas.shared, (blocks >= 0).sum(1)

    def log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        """Of each set, with a row for each draw."""
        return np.concatenate(
            [
                self._values(self._inputs(some), some[:, self._blocks])[1]
                for some in self._batches(draws, 1)
            ]
        )

    def log_weights(self, draws: np.ndarray, exact: bool, rng: np.random.Generator) -> np.ndarray:
        """:param exact: whether each draw gets Hessians of its own, and twice the points."""
        centre, (count, size) = draws.mean(0, keepdims=True), self._blocks.shape
        start = Laplace(centre[:, self._blocks], np.tile(np.eye(size), (1, count, 1, 1)))
        usual = [self._climb(self._inputs(centre), start, out, _FIRST_STEPS) for out in (0, 1)]
        found, lost, pairs = [], np.zeros(count), STRATA * (1 + exact)
        for some in self._batches(draws, size if exact else 1):
            inputs, drawn = self._inputs(some), np.ascontiguousarray(some[:, self._blocks])
            modes = [
                self._climb(inputs, mode, out, _LATER_STEPS)
                if exact
                else self._shift(inputs, mode, out)
                for out, mode in enumerate(usual)
            ]
            points = np.zeros((2 * pairs, *drawn.shape))
            log_q = np.empty(points.shape[:-1])
            stretches = 1 / rng.standard_normal((pairs // STRATA, *drawn.shape[:2]))
            noise, levels = rng.standard_normal((pairs, *drawn.shape)), rng.random(log_q.shape[1:])
            locs, factors = map(np.stack, zip(*modes))
            propose(drawn, self._sizes, locs, factors, noise, stretches, levels, points, log_q)
            whole, own = np.stack([self._values(inputs, x) for x in points], 1)
            whole -= log_q
            rest = whole - own
            if (failed := ~(np.abs(own) < _LARGEST_TERM) | ~(rest < np.inf)).any():
                whole[failed] = rest[failed] = -np.inf
                lost += failed[: 2 * (STRATA - 1)].mean(0).sum(0)
            found.append(_log_sum_exp(rest) - _log_sum_exp(whole))
        return np.where(lost > _LOST_SHARE * len(draws), np.nan, np.concatenate(found))

    def _batches(self, draws: np.ndarray, copies: int) -> list[np.ndarray]:
        step = 8 * max(_BATCH // (8 * (self._engine.dim * copies + self._source.dim)), 1)
        return [draws[start : start + step] for start in range(0, len(draws), step)]

    def _inputs(self, draws: np.ndarray) -> np.ndarray:
        latents = self._shared[self._shared < draws.shape[1]]
        held = self._held[self._shared[len(latents) :] - draws.shape[1]]
        points = np.hstack([draws.take(latents, 1), np.tile(held, (len(draws), 1))])
        fixed = self._source.evaluate(points, VALUE)[0][:, 1:]
        return np.hstack([np.zeros((len(draws), self._blocks.size + 1)), fixed])

    def _values(self, inputs: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The log density's terms in each block, and each set's log likelihood."""
        inputs[:, : self._blocks.size] = at.reshape(len(at), -1)
        found = self._engine.evaluate(inputs, VALUE)[0][:, 1:]
        return found.reshape(len(inputs), 2, -1).swapaxes(0, 1)

    def _slopes(
        self, inputs: np.ndarray, at: np.ndarray, out: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each block's log density and its gradient; if ``out`` is one, without the set."""
        count, width = len(self._blocks), self._blocks.size
        inputs[:, :width], inputs[:, width] = at.reshape(len(at), -1), out
        found, slopes = self._engine.evaluate(inputs, BOTH)
        slopes = np.ascontiguousarray(slopes[:, :width]).reshape(len(inputs), count, -1)
        return found[:, 1 : 1 + count] - out * found[:, 1 + count :], slopes

    def _factors(self, inputs: np.ndarray, at: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Of the negative Hessians. One product gives a column of each."""
        (count, size), width = self._blocks.shape, self._blocks.size
        inputs[:, :width] = at.reshape(len(at), -1)
        matrices, step = np.empty((*at.shape, size)), self._engine.vectors_at_once(len(inputs))
        for start in range(0, size, step):
            columns = np.arange(size)[start : start + step]
            vectors = np.zeros((len(columns), self._engine.dim))
            vectors[:, :width] = np.tile(np.eye(size)[columns], count)
            products = self._engine.products(inputs, vectors)[..., :width]
            matrices[..., start : start + step] = np.moveaxis(-products, 0, -1).reshape(
                *at.shape, -1
            )
        np.einsum("...ii->...i", matrices)[...] += self._blocks < 0
        if len(inputs) == 1:  # the first search has no factor to fall back on
            values, vectors = np.linalg.eigh(np.nan_to_num(matrices, nan=0, posinf=0, neginf=0))
            values = np.abs(values).clip(_LEAST_CURVATURE * np.abs(values).max(-1, keepdims=True))
            matrices = vectors * values[..., None, :] @ vectors.swapaxes(-1, -2)
        factorise(matrices, otherwise)
        return matrices

    def _shift(self, inputs: np.ndarray, usual: Laplace, out: int) -> Laplace:
        """One step from the usual mode, with the usual curvature."""
        steps = newton_steps(usual.factors, self._slopes(inputs, usual.loc, out)[1])[0]
        return Laplace(usual.loc + np.nan_to_num(steps, False), usual.factors)

    def _climb(self, inputs: np.ndarray, start: Laplace, out: int, most: int) -> Laplace:
        """Damped Newton steps. They do not start at the draw, which a proposal may not read.

        Unlike the fit's line searches, this never backtracks within a step: one sweep serves all
        draws and sets, so each that fails only shortens its own next step.
        """
        at = start.loc.repeat(len(inputs), 0)
        value, slopes = self._slopes(inputs, at, out)
        strides = np.ones(value.shape)
        for _ in range(most):
            factors = self._factors(inputs, at, start.factors)
            trial = at + strides[..., None] * newton_steps(factors, slopes)[0]
            found, pulls = self._slopes(inputs, trial, out)
            better = (found >= value) & np.isfinite(pulls).all(-1)
            at[better], value[better], slopes[better] = trial[better], found[better], pulls[better]
            strides = np.where(better, np.minimum(2 * strides, 1), strides / 4)
            unsettled = newton_steps(factors, slopes)[1] > _SETTLED_GAIN
            if unsettled.mean() <= _UNSETTLED_SHARE * (len(inputs) > 1):
                break
        return Laplace(at, factors)


def _log_sum_exp(x: np.ndarray) -> np.ndarray:
    """Over the first dimension. It overwrites its argument."""
    x -= (top := x.max(0))
    return top + np.log(np.exp(x, out=x).sum(0))
