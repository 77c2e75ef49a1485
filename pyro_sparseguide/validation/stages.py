"""Score every left-out set in the cheapest way that can be vouched for."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graph.replicas import CannotReplicate
from .integration.blocks import Blocks, Reach, padded
from .integration.marginal import Integrator
from .likelihood import Likelihood
from .weights import Estimates, estimate

#: The blocks of the first round, and the ever larger ones for the sets that it leaves imprecise.
_OWN, _NEAR = Reach(1 / 16, 0, False), Reach(1 / 16, 2, False)
_WIDER = (_NEAR, Reach(1 / 128, 8, True), Reach(1 / 512, 32, True))
_WANTED_ERROR = 0.04  # nats; a term with more is improved while that is cheap
#: Plain weights with a greater variance of their logarithms may have a tail that no draw shows.
_EVEN = 0.002
_LEAST_DRAWS, _USUAL_DRAWS = 256, 1000  # for each set
_MOST_WEIGHTS = 2e7  # that are held at a time
_LEAST_CHUNK = 5e4  # terms that are copied at a time, or else a quarter of the tape's
#: Work is counted in terms of the log density. The first round may spend up to so much on precision
#: alone, which takes about a second, and a later round a quarter of it.
_SPARE_WORK = 1.5e8
_WORK_PER_TERM = 80_000  # that a round may add for what is in doubt, which keeps the time linear
_PLAIN_WORK = 1e8  # for plain reweighting, which takes more than the usual draws if that allows


class _Round(NamedTuple):
    """Sets to be integrated together, each with its block."""

    sets: np.ndarray
    blocks: sp.csr_array
    #: For each set, the terms that its block enters.
    terms: np.ndarray
    exact: bool

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.blocks.indptr)

    @property
    def work(self) -> np.ndarray:
        """For one draw of each set: values and gradients, Hessian products, and dense algebra."""
        sizes = self.sizes.astype(float)
        plain = 12 * (self.terms + 4 + sizes**2 / 8)
        return 3 * plain + 8 * sizes * self.terms + sizes**3 / 8 if self.exact else plain

    def part(self, places: np.ndarray) -> "_Round":
        return _Round(self.sets[places], self.blocks[places], self.terms[places], self.exact)

    def within(self, work: float) -> "_Round":
        """The cheapest sets, up to so much work for one draw of them all."""
        order = np.argsort(self.work, kind="stable")
        return self.part(np.sort(order[np.cumsum(self.work[order]) <= work]))

    def chunks(self, most: float) -> Iterator["_Round"]:
        """Of blocks that are alike in size, since all are padded to the largest."""
        classes, bulk = np.ceil(np.log2(self.sizes)), self.terms + self.sizes**2 / 8
        for like in (np.flatnonzero(classes == k) for k in np.unique(classes)):
            ends = np.cumsum(bulk[like]) // most
            yield from map(self.part, np.split(like, np.flatnonzero(np.diff(ends)) + 1))


class Scorer:
    """Holds the best estimate so far for each set, which its stages improve.

    :param codes: for each observation, its set.
    :param draws: of the posterior, in the chains' order.
    :param advance: is told of the sets that have just been scored.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        codes: np.ndarray,
        draws: np.ndarray,
        rng: np.random.Generator,
        advance: Callable[[int, Estimates], None],
    ) -> None:
        self._likelihood, self._draws, self._rng, self._advance = likelihood, draws, rng, advance
        self._members = sp.csr_array((np.ones(len(codes), bool), (codes, np.arange(len(codes)))))
        self.found = Estimates.unknown(self._members.shape[0])

    def reweight(self) -> None:
        """Plain importance sampling, which does for a set that places no latent by itself."""
        count, rows = self._members.shape
        draws = self._thinned(max(_PLAIN_WORK / rows, _USUAL_DRAWS))
        for sets in np.array_split(np.arange(count), -(-count * len(draws) // int(_MOST_WEIGHTS))):
            plain = self._integrator(sets, np.empty((len(sets), 0), int))
            self._take(sets, -plain.log_likelihood(draws))

    def integrate(self, blocks: Blocks) -> None:
        """For all sets with uneven weights, and then over larger blocks for those still imprecise.

        The first choice goes by the spread. By the error, it would keep the very terms that are too
        high because their weights' tail was missed.
        """
        found, allowed = self.found, _SPARE_WORK + _WORK_PER_TERM * blocks.terms

        def plan(wanted: np.ndarray, reach: Reach) -> _Round:
            chosen = blocks.choose(sets := np.flatnonzero(wanted), reach)
            whole = _Round(sets, chosen, chosen @ blocks.degree, True)
            return whole.part(np.flatnonzero(whole.sizes))

        def run(some: _Round, spare: float, least: int) -> None:
            draws = self._thinned(max(spare / (some.work.sum() + 1), least))
            for chunk in some.chunks(max(_LEAST_CHUNK, blocks.terms / 4)):
                with suppress(CannotReplicate):
                    integrator = self._integrator(chunk.sets, padded(chunk.blocks))
                    self._take(chunk.sets, integrator.log_weights(draws, chunk.exact, self._rng))

        uneven = found.doubtful | (found.spread > _EVEN)
        for reach in (_NEAR, _OWN):
            first = plan(uneven, reach)
            first = first._replace(exact=first.work.sum() * _LEAST_DRAWS <= _SPARE_WORK)
            if first.work.sum() * _LEAST_DRAWS <= allowed:
                break
        first = first.within(allowed / _LEAST_DRAWS)
        found.spread[first.sets] = np.inf  # plain weights can look more even by missing their tail
        run(first, _SPARE_WORK / 2, _LEAST_DRAWS)
        for reach in _WIDER:
            if (imprecise := ~(found.error <= _WANTED_ERROR)).any():
                later = plan(imprecise, reach)
                if later.work.sum() * _USUAL_DRAWS > _SPARE_WORK / 4:
                    later = later.part(np.flatnonzero(found.doubtful[later.sets]))
                if later.work.sum() * _USUAL_DRAWS > allowed / 4 and reach is _NEAR:
                    later = later._replace(exact=False)
                run(later.within(allowed / _USUAL_DRAWS), _SPARE_WORK / 4, _USUAL_DRAWS)
        found.discount_luck()

    def _integrator(self, sets: np.ndarray, blocks: np.ndarray) -> Integrator:
        owners, rows = self._members[sets].nonzero()
        return Integrator(self._likelihood, blocks, rows, owners)

    def _take(self, sets: np.ndarray, log_weights: np.ndarray) -> None:
        self.found.improve(sets, estimate(log_weights))
        self._advance(len(sets), self.found)

    def _thinned(self, count: float) -> np.ndarray:
        return self._draws[:: max(round(len(self._draws) / count), 1)]
