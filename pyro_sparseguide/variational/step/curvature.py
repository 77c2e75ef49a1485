"""Natural-gradient steps for the precision: from Hessians, or from gradients alone.

A Hessian is assembled here, from the engine's exact products. ``differenced.py`` assembles one from
gradients, for a density that has no such products, or whose kinks they miss.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ...graph.density import CompiledDensity
from ...linalg.cholesky import cholesky, dense_block, gram
from ...linalg.gaussian import Gaussian
from ...linalg.inverse import precondition_columns
from ...linalg.pattern import Pattern
from ...linalg.threads import in_pieces, threads_for, together
from ...linalg.triangular import outer
from ...structure.colouring import Colouring
from ..objective import Objective

_ROUNDING = 1e-13  # a pivot below this share of its diagonal entry is rounding error
_MOST_GLOBALS = 256  # the largest block that is worth an eigendecomposition at each step
# The work of a step's draws, at first and at most; more would cost more than the noise does.
_HESSIAN_WORK, _MOST_HESSIAN_WORK, _MOST_HESSIAN_PAIRS = 2e6, 4e6, 16
#: However large the model, a Hessian of few colours may grow to these pairs of draws. With one, the
#: noise of skewed locals takes a hundred steps to average out.
_STEADY_PAIRS, _FEW_COLOURS = 4, 16
_GRADIENT_WORK, _MOST_GRADIENT_WORK, _MOST_GRADIENT_PAIRS = 1e6, 8e6, 64
_LEAST_GRADIENT_PAIRS = 4  # with fewer, a first-order step's noise swamps a long column
_CONSTANT = 1e-11  # Hessians this close are one and the same, but for rounding
_SAMPLE_STRIDE = 97  # a sample of the entries nearly always tells, and spares comparing them all
_KEPT = 0.5  # of the precision, in any direction; a faster widening throws draws out of range
_HASTE, _LEAST_KEPT = 1.5, 0.02  # in large units, halving at each step would take too many
_MARGIN = 0.7  # of what is kept, so that a blend exactly at the limit is not refused
_RATE_CUT, _MOST_CUTS = 2.5, 30  # for an indefinite target; by the last the rate is nil
_FLAT = 0.25  # a curvature below this share of the precision is too uncertain to aim at
_FLAT_AIM = 2.5  # times that curvature, which meets the half-way rule at the boundary
_NARROWING_SLACK = 1.5  # a great narrowing is taken whole, less this, or the mean would overshoot
_KINK_WORK, _MOST_KINK_PAIRS = 2e5, 8  # the lines along which a kink is looked for
_KINK_REACH = 1.5  # SDs; a shorter line misses kinks that hold a share of the mass
_KINK_NODES = 16  # with fewer, the quadrature's own error passes for a kink
_KINK_GAP, _KINK_SHARE = 0.03, 1e-3  # in SDs, and of the gradient: less is that error too
_LONG_COLUMN_DAMPING = 8  # with few draws, long columns all err in the same few directions
_MOST_FALL, _MOST_RISE = 0.6, 1.5  # of a squared pivot, which one wild draw could turn negative

#: The locals' factor and the Schur complement of the rest, or ``None`` if there is none.
Factored = tuple[np.ndarray, np.ndarray] | None


class Curvature(ABC):
    """A way to improve the precision, from ``pairs`` of draws at each step."""

    name: str
    most_steps: int
    pairs: int
    #: The share of the way that the locals' precision went in the last step.
    rate = 1.0

    @abstractmethod
    def step(self, q: Gaussian, noise: np.ndarray, rate: float) -> Gaussian: ...

    @abstractmethod
    def take_more_draws(self) -> None: ...

    def direction(self, q: Gaussian, gradient: np.ndarray) -> np.ndarray:
        """The whitened Newton step for the mean, given its whitened gradient."""
        return gradient


class SecondOrder(Curvature):
    """Moves the precision towards the mean of the negative Hessian, read off by colouring."""

    name, most_steps = "natural", 1500

    def __init__(self, objective: Objective, pattern: Pattern, colouring: Colouring) -> None:
        self.objective, self.pattern = objective, pattern
        self.colouring = colouring
        self.colours = int(objective.ranks.max(len(self.colouring)))
        self._vectors = colouring[:].astype(float) if len(colouring) <= _FEW_COLOURS else colouring
        entries = pattern.locate(colouring.rows, colouring.columns)
        self._entries = entries.astype(np.int32) if pattern.nnz < 1 << 31 else entries
        self.pairs = objective.pairs_within(_HESSIAN_WORK / self.colours, 1, _MOST_HESSIAN_PAIRS)
        dense = int(np.cumprod(objective.globals[pattern.order][::-1]).sum()) or pattern.dim
        self._border = len(objective.ranks.shared) or min(dense, pattern.full_tail, _MOST_GLOBALS)
        self._least = _KEPT  # the share of the precision that must survive the next step
        self._last: list[np.ndarray] = []
        #: Whether the last step found the Hessian constant, and so the density Gaussian.
        self.exact = False

    def step(self, q: Gaussian, noise: np.ndarray, rate: float) -> Gaussian:
        ranks, pattern = self.objective.ranks, self.pattern
        present = np.empty(pattern.nnz)  # made here, as malloc keeps each thread's memory apart
        target, _ = together(  # each rank carries its share of the shared block
            pattern.nnz,
            lambda: self._precision(q, noise),
            lambda: gram(pattern, q.values, self._border, ranks.share, present),
        )
        broken, same = not np.isfinite(target).all(), self._repeats(target)
        first_try = partial(self._blend, present, target, rate, _MARGIN * self._least)
        tried = None if broken or same else first_try()  # before the flags, to share their message
        factored, broken, changed, untried = self._joined(tried, broken, not same, same)
        if broken:
            return q
        exact = None if changed else self._exactly(target)
        self.exact = exact is not None
        if exact is not None:
            return replace(q, values=exact)
        if untried:
            (factored,) = self._joined(first_try())
        factored = self._blend_locals(present, target, rate, factored)
        if factored is None:
            return q
        values, schur = factored
        widening = self._blend_globals(q, values, schur)
        # Widening speeds up while it keeps meeting the limit, as it must when units are large.
        widening |= self.rate == 1 - self._least < rate
        self._least = max(self._least / _HASTE, _LEAST_KEPT) if widening else _KEPT
        return replace(q, values=values)

    @property
    def density(self) -> CompiledDensity:
        assert isinstance(self.objective.density, CompiledDensity)
        return self.objective.density

    def take_more_draws(self) -> None:
        least = 2 * _STEADY_PAIRS * self.objective.work * (self.colours <= _FEW_COLOURS)
        work = max(_MOST_HESSIAN_WORK / self.colours, least)
        self.pairs = self.objective.more_pairs(self.pairs, work)

    def matches_gradients(self, q: Gaussian, stalled: bool) -> bool:
        """Whether Hessians add up to the change in the gradient across the Gaussian.

        They do not at a kink, which holds curvature that no single point shows.

        :param stalled: whether steps make no progress. The lines then move the model's parameters
            too: no draw does, but their Newton step may be jumping across a kink.
        """
        ranks = self.objective.ranks
        if not ranks.any(self.density.may_have_kinks):
            return True
        nodes, weights = np.polynomial.legendre.leggauss(_KINK_NODES)
        lines = self.objective.pairs_within(_KINK_WORK, 1, _MOST_KINK_PAIRS)
        for noise in self.objective.noise(lines)[::2]:
            noise[self.objective.latents :] = stalled
            reach = q.place(_KINK_REACH * noise) - q.loc
            ends = self.density.gradient(q.loc + np.outer([1.0, -1.0], reach))
            gap, done = ends[0] - ends[1], 0
            for _, rows in self.density.hessian_products(q.loc + np.outer(nodes, reach), [reach]):
                gap -= weights[done : done + len(rows)] @ rows
                done += len(rows)
            white = np.abs(ranks.complete(q.whiten(np.vstack([gap, ends]))))
            if ranks.any((white[0] > _KINK_GAP + _KINK_SHARE * white[1:].max()).any()):
                return False
        return True

    def _repeats(self, target: np.ndarray) -> bool:
        """Whether the last Hessian was the same. One that is seen to change is not kept whole."""
        last, now = self._last, [target[::_SAMPLE_STRIDE].copy(), target]
        same = (np.allclose(a, b, rtol=_CONSTANT, atol=0) for a, b in zip(now, last))
        likely = next(same, True)
        self._last = now if likely else now[:1]
        return likely and next(same, False)

    def _precision(self, q: Gaussian, noise: np.ndarray) -> np.ndarray:
        precision = np.zeros(self.pattern.nnz)
        self._add_negative_hessian(q, noise, precision, self._entries)
        return precision

    def _add_negative_hessian(
        self, q: Gaussian, noise: np.ndarray, out: np.ndarray, places: np.ndarray
    ) -> None:
        """Add its mean over the draws to ``out``, which has these places for the colouring's."""

        def add(piece: slice) -> None:
            """The same share of each colour's entries lies in about the same part of ``out``."""
            for entries, total in held:
                first, count = entries.start, entries.stop - entries.start
                some = slice(first + count * piece.start // dim, first + count * piece.stop // dim)
                out[places[some]] -= total.take(self.colouring.rows[some]) / len(noise)

        points, held, dim = q.place_pairs(noise[::2]), [], q.dim
        for k, products in self.density.hessian_products(points, self._vectors, summed=True):
            total = products[0] if len(products) == 1 else products.sum(0)
            held.append((self.colouring.entries(k), total))
            if len(held) == _FEW_COLOURS or k == len(self._vectors) - 1:
                in_pieces(add, dim, len(held))
                held.clear()

    def _cholesky(self, matrix: np.ndarray) -> Factored:
        return self._joined(cholesky(self.pattern, matrix, self._border))[0]

    def _joined(self, factored: Factored, *flags: bool) -> tuple:
        """This rank's factor with all ranks' Schur complement, or ``None`` if any has failed; and
        for each of the ``flags``, whether any rank has raised it."""
        own = factored[1] if factored else np.zeros((self._border, self._border))
        failed, schur, *raised = self.objective.ranks.sums(factored is None, own, *flags)
        return None if failed or factored is None else (factored[0], schur), *raised

    def _exactly(self, target: np.ndarray) -> np.ndarray | None:
        factored, ranks = self._cholesky(target), self.objective.ranks
        if factored is None:
            return None
        corner, info = torch.linalg.cholesky_ex(torch.from_numpy(factored[1]))
        entries, rows, columns = self.pattern.tail_entries(self._border)
        values, diagonal = factored[0], self.pattern.diagonal
        values[entries] = corner.numpy()[rows, columns]
        lost = values[diagonal] ** 2 <= _ROUNDING * ranks.complete(target[diagonal])
        return None if ranks.any(info or lost.any()) else values

    def _blend_locals(
        self, present: np.ndarray, target: np.ndarray, rate: float, factored: Factored
    ) -> Factored:
        """Go as far towards the target as keeps a share of the precision in every direction.

        :param factored: the blend at the whole rate.
        """
        kept = self._least
        for _ in range(_MOST_CUTS):
            if factored:
                self.rate = rate
                return factored
            rate, kept = (1 - kept, kept) if rate > 1 - kept else (rate / _RATE_CUT, _KEPT)
            (factored,) = self._joined(self._blend(present, target, rate, _MARGIN * kept))
        return None

    def _blend(
        self, present: np.ndarray, target: np.ndarray, rate: float, margin: float
    ) -> Factored:
        """The blend's factor, if it is definite even without a ``margin`` of the present."""

        def mixed(share: float) -> np.ndarray:
            out = np.empty(len(target))

            def some(piece: slice) -> None:
                np.multiply(target[piece], rate, out=out[piece])
                if share:
                    out[piece] += share * present[piece]

            in_pieces(some, len(out))
            return out

        factor = partial(cholesky, self.pattern, spared=self._border, overwrite=True)
        lessened = mixed(1 - rate - margin)
        if threads_for(len(target)) == 1:
            return factor(lessened) and factor(mixed(1 - rate))
        jobs = partial(factor, lessened), partial(factor, mixed(1 - rate))
        safe, blend = together(len(target), *jobs)
        return safe and blend

    def _blend_globals(self, q: Gaussian, values: np.ndarray, schur: np.ndarray) -> bool:
        """Fill in the last columns, treating each direction of their precision by itself.

        Far from the optimum this block is often indefinite. Using the magnitude of a negative
        curvature keeps the Newton step uphill without holding the locals back. Going half way
        damps an oscillation between the globals' mean and spread.

        :return: whether some direction was stopped from widening further.
        """
        old = dense_block(self.pattern, q.values, self._border)
        white = torch.linalg.solve_triangular(old, torch.from_numpy(schur), upper=False)
        white = torch.linalg.solve_triangular(old, white.T, upper=False).numpy()
        if not np.isfinite(white).all():
            white = np.eye(len(white))
        ratios, vectors = np.linalg.eigh(white)
        wanted = np.abs(1 + (ratios - 1) / self.rate)  # what a full step would multiply by
        flat = wanted < _FLAT
        wanted = np.where(flat, np.maximum(self._least, _FLAT_AIM * wanted), (1 + wanted) / 2)
        wanted = np.maximum(wanted, 2 * wanted - _NARROWING_SLACK)
        ratios = 1 + min(2 * self.rate, 1) * (wanted - 1)
        root = np.asarray(np.linalg.qr(vectors.T * np.sqrt(ratios)[:, None], mode="r")).T
        entries, rows, columns = self.pattern.tail_entries(self._border)
        values[entries] = (old.numpy() @ (root * np.sign(root.diagonal())))[rows, columns]
        return bool(flat.any())


class FirstOrder(Curvature):
    """The natural gradient of the ELBO in ``T``, by the sticking-the-landing estimator.

    It needs no second derivatives, is right at kinks, and serves any pattern.
    """

    name, most_steps = "natural, first order", 20_000

    def __init__(self, objective: Objective, pattern: Pattern) -> None:
        self.objective, self.pattern = objective, pattern
        self.pairs = objective.pairs_within(
            _GRADIENT_WORK, _LEAST_GRADIENT_PAIRS, _MOST_GRADIENT_PAIRS
        )

    def take_more_draws(self) -> None:
        self.pairs = self.objective.more_pairs(self.pairs, _MOST_GRADIENT_WORK)

    def step(self, q: Gaussian, noise: np.ndarray, rate: float) -> Gaussian:
        pattern, objective = self.pattern, self.objective
        points = q.place(noise)
        residual = objective.ranks.complete(q.whiten(objective.density.gradient(points))) + noise
        residual = (residual[::2] - residual[1::2]) / len(noise)  # its odd part, as a mean
        scale = -np.einsum("ij,ij->j", noise[::2], residual)[pattern.order]
        gradient = -outer(pattern, points[::2] - q.loc, residual)
        slopes, norms = precondition_columns(pattern, q.values, gradient)
        norms *= np.maximum(1, _LONG_COLUMN_DAMPING * np.diff(pattern.starts) / len(noise))
        # Far from the optimum each column moves by a bounded distance, in its own geometry. The
        # bound falls with the rate, or steps that are all noise would never become shorter.
        distance = np.sqrt(norms + np.maximum(scale, 0) ** 2)
        damping = rate / np.maximum(1, max(2 * rate, 1) * distance)
        scale = np.clip(rate * scale, -_MOST_FALL, _MOST_RISE)
        growth = np.sqrt(1 + scale)[pattern.columns]
        return replace(q, values=growth * q.values + damping[pattern.columns] * slopes)
